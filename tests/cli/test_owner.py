"""Ownership of the state directory, and the control socket."""

import json
import os
import signal
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, BinaryIO, cast

import pytest
from conftest import MIB, TIMEOUT, Lunmap, wait_until
from nbd_peer import qemu_io


@contextmanager
def connect(lunmap: Lunmap) -> Iterator[BinaryIO]:
    with socket.socket(socket.AF_UNIX) as peer:
        peer.settimeout(TIMEOUT)
        peer.connect(os.path.relpath(lunmap.state / "control.sock"))
        with peer.makefile("rwb", buffering=0) as stream:
            yield cast(BinaryIO, stream)


def ask(stream: BinaryIO, line: str) -> Any:
    stream.write(line.encode() + b"\n")
    return json.loads(stream.readline())


def request(method: str, **params: object) -> str:
    return json.dumps({"jsonrpc": "2.0", "id": 7, "method": method, "params": params})


def is_open(lunmap: Lunmap, name: str) -> bool:
    return any(d["name"] == name and d["open"] for d in lunmap.json("dm ls")["devices"])


def test_the_socket_speaks_json_rpc_and_survives_nonsense(served: Lunmap) -> None:
    assert (served.state / "control.sock").stat().st_mode & 0o777 == 0o600
    with connect(served) as stream:
        codes = {
            "{": -32700,
            "[]": -32600,
            request("frob"): -32601,
            request("dm.create", name=5, table="0 8 zero"): -32602,
            request("dm.ls", surprise=1): -32602,
            request("dm.status", name="absent"): 2,
        }
        for line, code in codes.items():
            assert ask(stream, line)["error"]["code"] == code
        reply = ask(stream, request("dm.create", name="z", table="0 8 zero"))
        assert reply == {"jsonrpc": "2.0", "id": 7, "result": {"name": "z"}}


def test_an_endless_line_is_refused(served: Lunmap) -> None:
    with connect(served) as stream:
        remaining = 16 * MIB + 1
        while remaining:
            remaining -= stream.write(b" " * min(remaining, MIB))
        assert "16 MiB" in json.loads(stream.readline())["error"]["message"]
    served("dm ls")


def test_a_silent_client_delays_nobody(served: Lunmap) -> None:
    with connect(served) as stream:
        stream.write(b'{"jsonrpc"')
        served("dm create z --table '0 8 zero'")
        served.stop_owner()


def test_a_deaf_stopped_or_dead_client_delays_no_io(served: Lunmap) -> None:
    served("pool create tank --data data --size 64M")
    served("volume create tank/a 32M")
    served.write("tank/a", b"x" * 16 * MIB)
    reader = served.start("copy @tank/a -")
    assert reader.stdout
    reader.stdout.read(512)
    reader.send_signal(signal.SIGSTOP)

    with socket.socket(socket.AF_UNIX) as deaf:
        deaf.connect(os.path.relpath(served.state / "control.sock"))
        deaf.settimeout(2)
        # It reads no reply, until the owner's answers have backed up and it is not heard either.
        with pytest.raises((TimeoutError, ConnectionError)):
            while True:
                deaf.sendall(request("pool.show", name="tank").encode() + b"\n")
        assert qemu_io(served.socket, "tank/a", "write -P 1 20M 1M", "flush", "read -P 1 20M 1M")
        served("volume snapshot tank/a b")
        reader.kill()
    assert qemu_io(served.socket, "tank/a", "write -P 2 0 1M", "flush", "read -P 2 0 1M")


def test_a_command_stays_for_those_who_joined_it(alone: Lunmap) -> None:
    alone("dm create a --table", f"0 8 linear {alone.file('a', 4096)} 0")
    first = alone.start("copy - @a")
    wait_until((alone.state / "control.sock").exists)
    with connect(alone) as stream:
        assert ask(stream, request("owner"))["result"]["pid"] == first.pid
        assert first.stdin
        first.stdin.close()
        wait_until(lambda: not is_open(alone, "a"))
        assert first.poll() is None
    assert first.wait(TIMEOUT) == 0


def test_a_writer_can_join_a_command_that_only_looks(alone: Lunmap) -> None:
    data = os.urandom(8 * MIB)
    alone("pool create tank --data data --size 64M")
    alone("volume create tank/a 8M")
    alone("volume create tank/b 8M")
    alone.write("tank/a", data)

    reader = alone.start("copy @tank/a -")
    assert reader.stdout
    head = reader.stdout.read(4096)
    alone.write("tank/b", data[::-1])
    assert head + reader.stdout.read() == data
    assert reader.wait(TIMEOUT) == 0
    assert alone.read("tank/b") == data[::-1]


def test_commands_side_by_side_all_take_effect(lunmap: Lunmap) -> None:
    lunmap("pool create tank --data data --size 64M")
    commands = [lunmap.start(f"volume create tank/v{n % 8} 1G") for n in range(12)]
    assert sorted(command.wait(TIMEOUT) for command in commands) == [0] * 8 + [1] * 4
    assert len({v["thin_id"] for v in lunmap.json("volume list")["volumes"]}) == 8


def test_a_long_state_path_can_be_joined(alone: Lunmap) -> None:
    alone.state = alone.directory / ("long " * 40)
    alone.start_owner()
    alone("dm create z --table '0 8 zero'")
    assert alone.read("z") == bytes(4096)


def test_a_stalled_server_stalls_only_its_own_command(lunmap: Lunmap) -> None:
    lunmap("init")
    with socket.socket(socket.AF_UNIX) as silent:
        silent.settimeout(TIMEOUT)
        silent.bind("silent.sock")
        silent.listen()
        url = f"nbd+unix:///?socket={lunmap.directory}/silent.sock"
        stalled = lunmap.start("dm create far --table", f"0 8 linear {url} 0")
        with silent.accept()[0]:
            lunmap("dm create near --table '0 8 zero'")
            assert [d["name"] for d in lunmap.json("dm ls")["devices"]] == ["near"]
    assert stalled.wait(TIMEOUT) == 1


def test_a_catalogue_from_the_future_is_refused(alone: Lunmap) -> None:
    alone("init")
    with closing(sqlite3.connect(alone.state / "catalogue.db")) as catalogue, catalogue:
        catalogue.execute("UPDATE versions SET version = 999")
    assert "newer lunmap" in alone.fails("dm ls")


def test_a_damaged_catalogue_is_reported_and_kept(alone: Lunmap) -> None:
    alone("init")
    (alone.state / "catalogue.db").write_bytes(b"garbage" * 1000)
    assert "catalogue" in alone.fails("dm create z --table '0 8 zero'")
    assert (alone.state / "catalogue.db").read_bytes() == b"garbage" * 1000
