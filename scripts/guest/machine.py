"""A running guest, and shell commands in it."""

import contextlib
import itertools
import json
import os
import re
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from guest import wire

SCRIPTS = Path(__file__).resolve().parent.parent
TIMEOUT = 300.0
KIB, MIB, GIB, TIB = (1 << shift for shift in (10, 20, 30, 40))
IQN_PREFIX = "iqn.2026-12.org.example"
OPEN_TARGET = "authentication=0 demo_mode_write_protect=0 generate_node_acls=1 cache_dynamic_acls=1"


class GuestError(Exception):
    """A command failed or took too long, or the guest is gone."""


@dataclass(frozen=True)
class Result:
    status: int
    data: bytes
    stderr: str

    @property
    def stdout(self) -> str:
        return self.data.decode(errors="replace")


@dataclass(frozen=True)
class Job:
    """A command that was started in the guest."""

    command: str
    outcome: Future[Result]
    send_signal: Callable[[int], None]

    @property
    def running(self) -> bool:
        return not self.outcome.done()

    def wait(self, timeout: float = TIMEOUT, check: bool = True) -> Result:
        try:
            result = self.outcome.result(timeout)
        except TimeoutError:
            self.send_signal(signal.SIGKILL)
            raise GuestError(f"still running after {timeout:g} s: {self.command}") from None
        if check and result.status != 0:
            output = result.stdout[-4000:] + result.stderr[-4000:]
            raise GuestError(f"exit status {result.status}: {self.command}\n{output}")
        return result

    def stop(self, number: int = signal.SIGTERM) -> Result:
        self.send_signal(number)
        return self.wait(check=False)


def make_disk(path: Path, size: str = "64G") -> None:
    """Makes a sparse ext4 image for Guest, whole or not at all."""
    unfinished = path.with_suffix(".new")
    unfinished.unlink(missing_ok=True)
    options = ["-q", "-T", "largefile", "-J", "size=16", "-E", "lazy_itable_init,lazy_journal_init"]
    subprocess.run(["/sbin/mkfs.ext4", *options, unfinished, size], check=True, capture_output=True)
    unfinished.rename(path)


class Guest:
    """A guest with lunmap on its PATH, and /srv and lunmap's state on a disk image.

    Commands run as root in bash, with errexit and pipefail.
    """

    _agent_folder = SCRIPTS
    _disk_option = "-d"

    def __init__(self, build: Path, disk: Path, port: int = 0, queue: bool = True) -> None:
        self.build = build
        self.disk = disk
        self.port = port
        self.queue = queue
        self.transcript: list[str] = []
        self._outcomes: dict[int, Future[Result]] = {}
        self._job_numbers = itertools.count()
        self._send_lock = threading.Lock()
        self._resources = contextlib.ExitStack()
        self.alive = False

    def __enter__(self) -> Self:
        self.boot()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def boot(self) -> None:
        """Waits for this user's turn, then for the guest. Sets port if it was 0."""
        try:
            self._connect()
            self.port = self._forwarded_port()
            self._finish_boot()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Ends the guest at once, like a power cut."""
        self.alive = False
        self._resources.close()

    def reboot(self) -> None:
        """Cuts the power, if it is on, and boots from the same disk on any free port."""
        self.close()
        self.port = 0
        self.boot()

    @property
    def terminal(self) -> Path:
        """The socket at the other end of /dev/hvc0."""
        return self._folder / "terminal"

    def console(self) -> str:
        return self._console.read_text(errors="replace") if self._console.exists() else ""

    def start(self, command: str, stdin: bytes | str = b"") -> Job:
        """Starts a command in the background."""
        number = next(self._job_numbers)
        outcome = self._outcomes[number] = Future()
        self.transcript.append(f"{time.strftime('%T')} # {command.strip()}")
        data = stdin.encode() if isinstance(stdin, str) else stdin
        self._send({"job": number, "command": command}, data)
        return Job(command, outcome, lambda sig: self._send({"job": number, "signal": sig}))

    def run(self, command: str, stdin: bytes | str = b"", timeout: float = TIMEOUT) -> str:
        """Runs a command that must succeed, and returns its output without the last newline."""
        return self.start(command, stdin).wait(timeout).stdout.removesuffix("\n")

    def attempt(self, command: str, stdin: bytes | str = b"", timeout: float = TIMEOUT) -> Result:
        """Runs a command that may fail."""
        return self.start(command, stdin).wait(timeout, check=False)

    def lunmap(self, arguments: str) -> str:
        return self.run(f"lunmap {arguments}")

    def lunmap_json(self, arguments: str) -> Any:
        return json.loads(self.run(f"lunmap --json {arguments}"))

    def pool_used(self, pool: str) -> int:
        """Bytes of the pool's data space that are in use."""
        return int(self.lunmap_json(f"pool show {pool}")["used"])

    def targetcli(self, *commands: str, check: bool = True) -> str:
        """Runs the commands in one stock targetcli, and returns what they printed."""
        script = "\n".join(["set global auto_save_on_exit=false", *commands, "exit", ""])
        result = self.start("stack start; LUNMAP_TARGETCLI=off targetcli", script).wait()
        # It reports a failed command only by writing to standard error.
        if check and result.stderr.strip():
            raise GuestError(f"targetcli: {result.stderr}")
        after_greeting = result.stdout.partition("auto_save_on_exit is now 'false'.\n")[2]
        return re.sub(r"(?m)^(/\S*> )+", "", after_greeting) + result.stderr

    def put(self, path: str, content: bytes | str) -> None:
        self.run(f"cat >{shlex.quote(path)}", content)

    def get(self, path: str) -> bytes:
        return self.start(f"cat {shlex.quote(path)}").wait().data

    def wait_until(self, condition: str | Callable[[], object], timeout: float = TIMEOUT) -> None:
        """Waits for a shell command to succeed, or for a function to return something true."""
        deadline = time.monotonic() + timeout
        while not (condition() if callable(condition) else self.attempt(condition).status == 0):
            if time.monotonic() > deadline:
                raise GuestError(f"not true after {timeout:g} s: {condition}")
            time.sleep(0.2)

    def _finish_boot(self) -> None:
        self.run(f"stack boot {shlex.quote(str(self.build))} /dev/vda")

    def _connect(self) -> None:
        self._folder = Path(self._resources.enter_context(tempfile.TemporaryDirectory()))
        self._console = self._folder / "console"
        listener = self._resources.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(str(self._folder / "port"))
        listener.listen()
        process = self._launch()
        # QEMU connects as it starts, so no time limit runs while it queues.
        shown = 0
        while not select.select([listener], [], [], 0.2)[0]:
            if process.poll() is not None:
                raise GuestError(f"the guest did not start\n{self.console()}")
            shown += sys.stderr.write(self.console()[shown:])
        connection = self._resources.enter_context(listener.accept()[0])
        self._requests = connection.makefile("wb")
        messages = wire.receive(connection.makefile("rb"))
        if not select.select([connection], [], [], TIMEOUT)[0] or not (
            hello := next(messages, None)
        ):
            raise GuestError(f"the guest did not boot\n{self.console()}")
        self.agent_pid: int = hello[0]["pid"]
        self.alive = True
        reader = threading.Thread(target=self._read_replies, args=(messages,), daemon=True)
        reader.start()
        self._resources.callback(reader.join)
        self._resources.callback(connection.shutdown, socket.SHUT_RDWR)

    def _launch(self) -> subprocess.Popen[bytes]:
        script = self._folder / "agent"
        script.write_text(
            f"cd {shlex.quote(str(self._agent_folder))} && exec /usr/bin/python3 -BS -m guest.agent"
        )
        options = ["-t", "0", "-p", str(self.port), "-c", str(self._folder)]
        options += [self._disk_option, str(self.disk)]
        with self._console.open("wb") as console:
            # In its own session Ctrl-C does not reach it, and the owner can shut down in order.
            process = subprocess.Popen(
                ["setpriv", "--pdeathsig=TERM", str(SCRIPTS / "guest-run"), *options]
                + ([] if self.queue else ["-n"])
                + [str(script)],
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                env={**os.environ, "TMPDIR": str(self._folder)},
            )
        self._resources.callback(process.wait)
        self._resources.callback(process.terminate)
        return process

    def _forwarded_port(self) -> int:
        query = {"execute": "human-monitor-command", "arguments": {"command-line": "info usernet"}}
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.settimeout(TIMEOUT)
            monitor.connect(str(self._folder / "qmp"))
            monitor.sendall(b'{"execute": "qmp_capabilities"}' + json.dumps(query).encode())
            for line in monitor.makefile():
                if match := re.search(r"HOST_FORWARD\]\s+\d+\s+127\.0\.0\.1\s+(\d+)", line):
                    return int(match[1])
        raise GuestError("QEMU forwards no port")

    def _send(self, header: wire.Header, *parts: bytes) -> None:
        with self._send_lock, contextlib.suppress(OSError):
            if self.alive:
                wire.send(self._requests, header, *parts)
                return
        raise GuestError(f"the guest is gone\n{self.console()}")

    def _read_replies(self, messages: wire.Messages) -> None:
        with contextlib.suppress(OSError):
            for header, (stdout, stderr) in messages:
                result = Result(header["status"], stdout, stderr.decode(errors="replace"))
                self._outcomes.pop(header["job"]).set_result(result)
        self.alive = False
        while self._outcomes:
            error = GuestError(f"the guest is gone\n{self.console()}")
            self._outcomes.popitem()[1].set_exception(error)


class SystemdGuest(Guest):
    """A guest that boots a disk from guest-image, and sees none of this machine's files."""

    _agent_folder = Path("/opt")
    _disk_option = "-r"

    def __init__(self, disk: Path) -> None:
        super().__init__(Path(), disk)

    def _finish_boot(self) -> None:
        self.attempt("systemctl is-system-running --wait")
