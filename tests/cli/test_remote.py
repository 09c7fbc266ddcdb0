"""NBD URLs as devices, against real nbdkit servers. iSCSI is tested in the guest."""

import random
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from conftest import GIB, MIB, wait_until

DATA = random.Random(1).randbytes(MIB) + bytes(MIB) + random.Random(2).randbytes(MIB)


class Server:
    """Serves one file, in the test's directory."""

    def __init__(self):
        self.process = None
        self.file = Path("served.img")

    def start(self, *options, port=0):
        ready, path = Path("nbdkit.pid"), Path("remote.sock")
        ready.unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        listen = ["-i", "127.0.0.1", "-p", str(port)] if port else ["-U", path]
        argv = ["nbdkit", "-f", "-P", ready, *listen, *options, "file", self.file]
        self.process = subprocess.Popen(argv)
        wait_until(ready.exists)
        return f"nbd://127.0.0.1:{port}" if port else f"nbd+unix:///?socket={path.resolve()}"

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


@pytest.fixture
def server(alone):
    alone.file("served.img", 8 * MIB, DATA)
    running = Server()
    yield running
    running.kill()


def test_a_table_maps_a_remote_disk(lunmap, server):
    url = server.start()
    lunmap("dm create far --table", f"0 4096 linear {url} 2048")
    assert lunmap.read("far") == DATA[MIB:]
    assert url in lunmap("dm table far")

    lunmap.write("far", b"new")
    assert server.file.read_bytes()[MIB : MIB + 4] == b"new\0"


def test_a_copy_over_tcp_keeps_holes_both_ways(alone, server):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    alone.file("served.img", 64 * GIB, b"old" * 2 * MIB)
    url = server.start(port=port)

    alone("copy", alone.file("source", 64 * GIB, DATA), url)
    alone("copy", url, "back")

    for path in server.file, Path("back"):
        with path.open("rb") as stream:
            assert stream.read(8 * MIB) == DATA.ljust(8 * MIB, b"\0")
        assert path.stat().st_blocks * 512 < 3 * MIB


def test_a_read_only_server_is_an_origin_but_no_destination(lunmap, server):
    url = server.start("-r")
    assert "read-only" in lunmap.fails("copy -", url, stdin=b"x")

    lunmap("pool create tank --data tank --size 16M")
    lunmap("volume create tank/vm 3M --origin", url)
    lunmap.write("tank/vm", b"new")
    assert lunmap.read("tank/vm") == b"new" + DATA[3:]


def test_a_stalled_server_fails_reads_until_it_is_back(alone, server, monkeypatch):
    monkeypatch.setenv("LUNMAP_REMOTE_TIMEOUT", "2")
    alone.start_owner()
    alone("dm create far --table", f"0 6144 linear {server.start()} 0")

    server.process.send_signal(signal.SIGSTOP)
    assert "not connected" in alone.fails("copy @far out")
    server.kill()
    server.start()
    wait_until(lambda: alone.attempt("copy @far -").stdout == DATA)


def test_an_absent_server_gets_one_line_without_the_secret(lunmap):
    assert "No such file" in lunmap.fails("disk add d", "nbd+unix:///?socket=missing")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for url in f"nbd://{address}", f"iscsi://me%s3cret@{address}/iqn.2026-01.test:a/0":
            line = lunmap.fails("disk add d", url)
            assert "refused" in line
            assert "s3cret" not in line
    assert lunmap.json("dm ls")["devices"] == []
