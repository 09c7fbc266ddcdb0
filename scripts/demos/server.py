"""Keeps a guest up, with its disk in a data folder, and runs clients' commands in it."""

import concurrent.futures
import contextlib
import fcntl
import select
import signal
import socket
import socketserver
import threading
from collections.abc import Iterator
from pathlib import Path

from guest import wire
from guest.machine import Guest, GuestError, make_disk

from demos.stage import CREATE_TARGET, IQN, DemoError, Stage, add_lun

DEFAULT_PORT = 13260
# Relative to the data folder, whose own path may be too long for a socket's.
SOCKET = "demo.sock"
LIST_LUNS = f"""
    cd /sys/kernel/config/target/iscsi/{IQN}/tpgt_1/lun 2>/dev/null || exit 0
    for link in $(find . -type l | sort -V); do
        lun=${{link%/*}}
        echo "${{lun#./lun_}} $(cat "$link/attrib/dev_config" 2>/dev/null)"
    done
"""


def is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def choose_port(wanted: int | None) -> int:
    if wanted is None:
        return DEFAULT_PORT if is_free(DEFAULT_PORT) else 0
    if not is_free(wanted):
        raise DemoError(f"port {wanted} is in use or not allowed; choose another with --port")
    return wanted


@contextlib.contextmanager
def owning(data: Path) -> Iterator[None]:
    data.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.chdir(data), open("lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DemoError(
                f"a demo is already serving {data}; end it with --stop, or choose another --data"
            ) from None
        yield


def create_luns(stage: Stage) -> None:
    stage.say("This is the first run, so here come a pool and a LUN of each kind.")
    stage.guest("lunmap pool create tank --data /srv/tank.img --size 16G")
    stage.guest("truncate -s 1G /srv/db.img /srv/mail.img /srv/base.img")
    stage.guest("mkfs.ext4 -q -L base /srv/base.img")
    stage.guest("lunmap disk add db /srv/db.img")
    stage.guest("lunmap volume create tank/vm2 1G")
    stage.targetcli(
        *CREATE_TARGET,
        *add_lun("thin", "vm1", "10G", "tank/vm1", 0),
        *add_lun("table", "db", "1G", "db", 1),
        *add_lun("snapshot", "undo", "1G", "undo;origin=@db;store=/srv/undo.cow;size=2G", 2),
        *add_lun("era", "mail", "1G", "mail;origin=/srv/mail.img", 3),
        *add_lun("clone", "vm2", "1G", "vm2;source=/srv/base.img;dest=@tank/vm2", 4),
        "saveconfig",
    )
    stage.machine.run("sync")


def announce(stage: Stage, data: Path, demo: str) -> None:
    target = f"iscsi://127.0.0.1:{stage.machine.port}/{IQN}"
    stage.heading("Serving")
    for line in stage.machine.run(LIST_LUNS).splitlines():
        lun, _, config = line.partition(" ")
        print(f"  {target}/{lun}  {config.split(';')[0].replace('/', ' ', 1)}")
    print(f"""
From another terminal:
  qemu-io -f raw -c 'write -P 0xaa 0 8M' {target}/0
  {demo} --run lunmap volume list
  {demo} --run targetcli ls
  {demo} --shell

The data is kept in {data}; delete that folder to start afresh.
Ctrl-C saves everything and stops.""")


class Listener(socketserver.ThreadingUnixStreamServer):
    daemon_threads = True

    def __init__(self, guest: Guest) -> None:
        Path(SOCKET).unlink(missing_ok=True)
        super().__init__(SOCKET, Request)
        self.guest = guest
        self.stopping = threading.Event()


class Request(socketserver.StreamRequestHandler):
    server: Listener

    def handle(self) -> None:
        with contextlib.suppress(OSError, GuestError):
            for header, parts in wire.receive(self.rfile):
                if header["want"] == "stop":
                    self.server.stopping.set()
                elif header["want"] == "terminal":
                    wire.send(self.wfile, {"path": str(self.server.guest.terminal)})
                else:
                    self.run(header["command"], parts[0])

    def run(self, command: str, stdin: bytes) -> None:
        job = self.server.guest.start(command, stdin)
        while job.running:
            concurrent.futures.wait([job.outcome], 0.2)
            # A client says nothing while it waits, so this is its Ctrl-C.
            if select.select([self.connection], [], [], 0)[0]:
                job.stop(signal.SIGHUP)
        result = job.wait(check=False)
        wire.send(self.wfile, {"status": result.status}, result.data, result.stderr.encode())


def answer_clients(listener: Listener) -> None:
    """Returns when asked to stop."""
    listener.timeout = 0.2
    while not listener.stopping.is_set():
        if not listener.guest.alive:
            raise GuestError(f"the guest ended by itself\n{listener.guest.console()}")
        listener.handle_request()


def serve(build: Path, data: Path, port: int | None, demo: str) -> None:
    with owning(data):
        # The disk gets its name once it is set up, so an interrupted first run starts over.
        disk, new_disk = data / "disk.img", data / "first-run.img"
        if first_run := not disk.exists():
            make_disk(new_disk)
        guest = Guest(build, new_disk if first_run else disk, choose_port(port), queue=False)
        print("Booting a guest with real LIO and tcmu-runner")
        with guest, Listener(guest) as listener:
            guest.run("stack start")
            stage = Stage(guest, data)
            if first_run:
                create_luns(stage)
                new_disk.rename(disk)
            else:
                stage.guest("targetctl restore 2>&1")
            with contextlib.suppress(KeyboardInterrupt):
                announce(stage, data, demo)
                answer_clients(listener)
            # A closed terminal must not keep the data from being saved.
            with contextlib.suppress(OSError):
                print("\nSaving and stopping")
            guest.run("trap sync EXIT; targetctl save; sync; stack clear; stack stop")
            Path(SOCKET).unlink()
