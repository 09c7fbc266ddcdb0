"""`lunmap events`, its followers, and the system's log."""

import json
import os
import select
import signal
import socket
import sqlite3
import subprocess
from contextlib import closing
from typing import Any

from conftest import MIB, TIMEOUT, Lunmap, wait_until


def cross_threshold(lunmap: Lunmap, pool: str) -> None:
    """Makes a pool, which raises one data_low."""
    lunmap(f"pool create {pool} --data {pool} --size 4M")
    lunmap(f"volume create {pool}/a 4M")
    lunmap.write(f"{pool}/a", b"x" * (7 * MIB // 2))


def next_event(follower: subprocess.Popen[bytes]) -> Any:
    line = b""
    while not line.endswith(b"\n"):
        assert select.select([follower.stdout], [], [], TIMEOUT)[0]
        byte = os.read(follower.stdout.fileno(), 1)
        assert byte, follower.stderr.read()
        line += byte
    return json.loads(line)


def add_events(lunmap: Lunmap, count: int, text: str) -> None:
    with closing(sqlite3.connect(lunmap.state / "catalogue.db")) as db, db:
        insert = "INSERT INTO events (device, kind, text) VALUES ('old', 'notice', ?)"
        db.executemany(insert, [(text,)] * count)


def listen_as_syslog(lunmap: Lunmap) -> socket.socket:
    log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    log.bind("syslog")
    log.settimeout(TIMEOUT)
    assert (lunmap.directory / "syslog").is_socket()
    return log


def test_events_are_listed_and_logged(lunmap: Lunmap) -> None:
    assert lunmap.json("events")["events"] == []
    with listen_as_syslog(lunmap) as log:
        cross_threshold(lunmap, "tank")
        assert log.recv(999).decode().startswith("<28>lunmap[")
        cross_threshold(lunmap, "tank2")
        assert log.recv(999).decode().endswith("]: tank2: 12 data blocks are left")

    first, second = lunmap.json("events")["events"]
    assert (first["device"], first["kind"]) == ("tank", "data_low")
    assert lunmap.json("events tank")["events"] == [first]
    assert lunmap.json("events --last 1")["events"] == [second]
    assert lunmap("events tank") == f"{first['time']} tank data_low: {first['text']}\n"


def test_a_stalled_log_holds_up_no_growth(served: Lunmap) -> None:
    with listen_as_syslog(served), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.connect("syslog")
        while select.select([], [sender], [], 0)[1]:
            sender.send(b"x")
        served("pool create tank --data tank --size 4M")
        served("pool set tank --auto-grow 16M")
        served("volume create tank/a 8M")
        served.write("tank/a", b"x" * 8 * MIB)
    wait_until(lambda: "tank notice: grown to 16M" in served("events"))


def test_a_follower_misses_and_repeats_nothing_as_owners_come_and_go(alone: Lunmap) -> None:
    follower = alone.start("--json events --follow")
    cross_threshold(alone, "p1")
    seen = [next_event(follower)]
    alone.start_owner()
    for pool, kill in ("p2", False), ("p3", True):
        cross_threshold(alone, pool)
        seen.append(next_event(follower))
        alone.restart(kill=kill)
        assert alone.json("events")["lasting"]
    alone.stop_owner()
    cross_threshold(alone, "p4")
    seen.append(next_event(follower))
    assert [(event["id"], event["device"]) for event in seen] == [(n, f"p{n}") for n in range(1, 5)]

    follower.stdout.close()
    assert (follower.wait(TIMEOUT), follower.stderr.read()) == (0, b"")


def test_a_follower_that_reads_nothing_holds_up_nobody(alone: Lunmap) -> None:
    alone("init")
    add_events(alone, 1000, "x" * 200)
    unread = alone.start("--json events --follow --last 1000")
    assert next_event(unread)["id"] == 1

    alone.start_owner()
    stopped = alone.start("--json events --follow --last 1")
    assert next_event(stopped)["id"] == 1000
    stopped.send_signal(signal.SIGSTOP)
    cross_threshold(alone, "tank")
    wait_until(lambda: alone("events tank"))
    alone.stop_owner()

    add_events(alone, 10_500, 'ö "two"\nlines')
    cross_threshold(alone, "last")
    stopped.send_signal(signal.SIGCONT)
    assert b" events were dropped" in stopped.stderr.readline()
    events = [json.loads(stopped.stdout.readline()) for _ in range(300)][1:]
    assert [event["id"] - events[0]["id"] for event in events] == list(range(299))
    assert events[0]["text"] == 'ö "two"\nlines'
    assert alone("events old --last 1").endswith('notice: ö "two"\\x0alines\n')


def test_a_device_that_the_daemon_cannot_start_is_an_event(alone: Lunmap) -> None:
    alone("pool create tank --data tank --size 4M")
    (alone.directory / "tank").unlink()
    alone.start_owner()
    wait_until(lambda: "tank notice: 'tank' is unavailable" in alone("events"))
