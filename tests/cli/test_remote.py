"""NBD URLs as devices, against real nbdkit servers. iSCSI is tested in the guest."""

import random
import socket
from pathlib import Path

import pytest
from conftest import GIB, MIB, wait_until
from nbd_peer import Nbdkit

DATA = random.Random(1).randbytes(MIB) + bytes(MIB) + random.Random(2).randbytes(MIB)


@pytest.fixture
def image(alone):
    return alone.file("served.img", 8 * MIB, DATA)


@pytest.fixture
def server(image):
    with Nbdkit(image) as running:
        yield running


def test_a_table_maps_a_remote_disk(lunmap, image, server):
    url = server.url
    lunmap("dm create far --table", f"0 4096 linear {url} 2048")
    assert lunmap.read("far") == DATA[MIB:]
    assert url in lunmap("dm table far")

    lunmap.write("far", b"new")
    assert image.read_bytes()[MIB : MIB + 4] == b"new\0"


def test_a_copy_over_tcp_keeps_holes_both_ways(alone):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    image = alone.file("served.img", 64 * GIB, b"old" * 2 * MIB)

    with Nbdkit(image, port=port) as server:
        alone("copy", alone.file("source", 64 * GIB, DATA), server.url)
        alone("copy", server.url, "back")

    for path in image, Path("back"):
        with path.open("rb") as stream:
            assert stream.read(8 * MIB) == DATA.ljust(8 * MIB, b"\0")
        assert path.stat().st_blocks * 512 < 3 * MIB


def test_a_read_only_server_is_an_origin_but_no_destination(lunmap, image):
    with Nbdkit(image, "-r") as server:
        assert "read-only" in lunmap.fails("copy -", server.url, stdin=b"x")

        lunmap("pool create tank --data tank --size 16M")
        lunmap("volume create tank/vm 3M --origin", server.url)
        lunmap.write("tank/vm", b"new")
        assert lunmap.read("tank/vm") == b"new" + DATA[3:]


def test_a_stalled_server_fails_reads_until_it_is_back(alone, server, monkeypatch):
    monkeypatch.setenv("LUNMAP_REMOTE_TIMEOUT", "2")
    alone.start_owner()
    alone("dm create far --table", f"0 6144 linear {server.url} 0")

    server.stall()
    assert "not connected" in alone.fails("copy @far out")
    server.stop()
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
