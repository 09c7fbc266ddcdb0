"""A command that is killed at any step has either happened or not, and can then be given again.

A step is a change to the catalogue. strace kills the command just before and just after each.
"""

import os
import re
import subprocess
from collections import Counter
from pathlib import Path

import pytest
from conftest import KIB, TIMEOUT, Lunmap

SIZE = 256 * KIB
OLD, NEW = b"o" * SIZE, b"n" * SIZE

POOL = [
    "pool create tank --data data --size 4M --metadata-size 1M",
    "volume create tank/a 256K",
    "copy old @tank/a",
]
THIN_SNAPSHOT = [*POOL, "volume snapshot tank/a b", "copy new @tank/a"]
DISK = ["disk add db old"]
TAKE = "snapshot create s --origin @db --store store --size 1M"
SNAPSHOT = [*DISK, TAKE, "copy new @db"]
CLONE = "clone create c --source old --dest dest"
TABLE = "dm create t --table '0 512 linear old 0'"


def content(lunmap: Lunmap, names: list[str]) -> dict[str, bytes]:
    there = {device["name"] for device in lunmap.json("dm ls")["devices"]}
    if "snapshot-merge" in lunmap("dm table"):
        there.discard("s")  # its origin has taken its place
    return {name: lunmap.read(name) for name in names if name in there}


def tables(lunmap: Lunmap) -> str:
    return re.sub(r"[0-9a-f]{8}-[-0-9a-f]{27}", "UUID", lunmap("dm table"))


def traced(lunmap: Lunmap, command: str, *options: str) -> int:
    strace = ["strace", "-f", "-o", "../trace", "-P", f"{lunmap.state}/catalogue.db-wal", *options]
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
    argv = [*strace, *lunmap.argv(command)]
    return subprocess.run(argv, env=environment, timeout=TIMEOUT, check=False).returncode


def kill_points(trace: str) -> list[str]:
    """Each sync of the catalogue's log, and the first write after the one before."""
    counts: Counter[tuple[str, str]] = Counter()  # strace counts for each thread
    points, previous = [], ""
    for thread, call in re.findall(r"^(\d+) +(pwrite64|fsync|fdatasync)\(", trace, re.MULTILINE):
        counts[thread, call] += 1
        if (call, previous) != ("pwrite64", "pwrite64"):
            points.append(f"inject={call}:signal=KILL:when={counts[thread, call]}")
        previous = call
    return list(dict.fromkeys(points))


@pytest.mark.parametrize(
    ("setup", "command", "after"),
    [
        (["init"], POOL[0], {}),
        (POOL, "pool remove tank --force --delete-files", {}),
        (POOL, "volume rename tank/a b", {"tank/b": OLD}),
        (THIN_SNAPSHOT, "volume rollback tank/a b", {"tank/a": OLD, "tank/b": OLD}),
        (["init"], DISK[0], {"db": OLD}),
        (DISK, "disk remove db", {}),
        (DISK, TAKE, {"db": OLD, "s": OLD}),
        (SNAPSHOT, "snapshot grow s --size 2M", {"db": NEW, "s": OLD}),
        (SNAPSHOT, "snapshot merge s", {"db": OLD}),
        (SNAPSHOT, "snapshot delete s", {"db": NEW}),
        (DISK, "era enable db", {"db": OLD}),
        ([*DISK, "era enable db"], "era disable db", {"db": OLD}),
        (["init"], CLONE, {"c": OLD}),
        ([CLONE], "clone wait c", {"c": OLD}),
        ([CLONE], "clone delete c", {}),
        (["init"], TABLE, {"t": OLD}),
        ([TABLE], "dm remove t", {}),
    ],
    ids=lambda value: "-".join(value.split()[:2]) if isinstance(value, str) else "",
)
def test_a_killed_command_has_happened_or_can_be_repeated(
    tmp_path: Path,
    monkeypatch: pytest.MonkeyPatch,
    setup: list[str],
    command: str,
    after: dict[str, bytes],
) -> None:
    lunmap = Lunmap(tmp_path / "work")
    lunmap.directory.mkdir()
    monkeypatch.chdir(lunmap.directory)
    lunmap.file("old", SIZE, OLD)
    lunmap.file("new", SIZE, NEW)
    for step in setup:
        lunmap(step)
    names = ["tank/a", "tank/b", "db", "s", "c", "t"]
    before = content(lunmap, names)
    subprocess.run("tar -cSf ../start.tar .", shell=True, check=True)

    assert traced(lunmap, command) == 0
    assert content(lunmap, names) == after
    tables_after = tables(lunmap)
    points = kill_points((tmp_path / "trace").read_text())
    assert points

    for point in points:
        subprocess.run("rm -r ./* && tar -xf ../start.tar", shell=True, check=True)
        assert traced(lunmap, command, "-e", point) != 0, point
        assert content(lunmap, names) in (before, after), point
        again = lunmap.attempt(command)
        assert again.returncode in (0, 1), (point, again.stderr)
        assert content(lunmap, names) == after, (point, again.stderr)
        assert tables(lunmap) == tables_after, (point, again.stderr)
