"""A command that is killed at any write or sync has happened whole or not at all."""

import itertools
import os
import re
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path
from typing import Any

import pytest
from conftest import KIB, TIMEOUT, Lunmap
from thin_metadata import Metadata

POOL = ["pool create tank --data data --size 4M --metadata-size 256K"]
VOLUME = [*POOL, "volume create tank/a 128K", "copy first @tank/a"]
CHANGED = [*VOLUME, "volume snapshot tank/a s", "copy second @tank/a"]
DISK = ["disk add db first"]
CLASSIC = "snapshot create s --origin @db --store store"
SNAPSHOT = [*DISK, CLASSIC, "copy second @db"]
CLONE = "clone create db --source first --dest dest"
TABLE = "dm create db --table '0 256 linear first 0'"
CASES = {
    POOL[0]: ["init"],
    "pool grow tank 8M --metadata-size 512K": VOLUME,
    "pool adopt tank --data data": [*CHANGED, "pool remove tank --force"],
    "volume create tank/b 128K": VOLUME,
    "volume snapshot tank/a b tank/a c": VOLUME,
    "volume delete tank/a": CHANGED,
    "volume rename tank/a b": VOLUME,
    "volume resize tank/a 256K": VOLUME,
    "volume resize tank/a 64K --force": VOLUME,
    "volume rollback tank/a s": CHANGED,
    CLASSIC: DISK,
    "snapshot merge s": SNAPSHOT,
    "snapshot delete s": SNAPSHOT,
    "era enable db": DISK,
    "era disable db": [*DISK, "era enable db"],
    CLONE + " --paused": ["init"],
    "clone wait db": [CLONE],
    "clone delete db": [CLONE],
    DISK[0]: ["init"],
    "disk remove db": DISK,
    TABLE: ["init"],
    "dm remove db": [TABLE],
}


@pytest.fixture(scope="module")
def killer(tmp_path_factory: pytest.TempPathFactory) -> Path:
    library = tmp_path_factory.mktemp("killer") / "kill_at.so"
    source = Path(__file__).with_name("kill_at.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    return library


def run_until(lunmap: Lunmap, command: str, killer: Path, step: int) -> bool:
    """Returns whether the command was killed."""
    environment = {
        **os.environ,
        "KILL_AT": str(step),
        "LD_PRELOAD": str(killer),
        "LUNMAP_IO": "threads",
        "ASAN_OPTIONS": "verify_asan_link_order=0",
    }
    done = subprocess.run(
        lunmap.argv(command), env=environment, capture_output=True, timeout=TIMEOUT, check=False
    )
    assert done.returncode in (0, -signal.SIGKILL), done.stderr
    return done.returncode != 0


def observe(lunmap: Lunmap) -> dict[str, Any]:
    """Each device's targets and content, once catalogue and metadata are seen to agree."""
    seen: dict[str, Any] = {}
    thin_ids = set()
    tables = lunmap("dm table")
    for name, *line in map(str.split, tables.splitlines()):
        name = name.removesuffix(":")
        if len(line) < 3 or ":" in name:
            continue
        if line[2] == "thin-pool":
            seen[name] = line[1]
            assert lunmap("pool check", name) == f"{name}: clean\n"
            continue
        if line[2] == "snapshot" and "snapshot-merge" in tables:
            continue  # its origin has taken its place
        if line[2] == "thin":
            thin_ids.add(line[4])
        seen[name] = (line[2], lunmap.read(name))

    if "tank" in seen:
        dump = subprocess.check_output(["/usr/sbin/thin_dump", "data.meta"], text=True)
        alive = r'dev_id="(\d+)"(?![^>]*creation_time="4294967295")'
        assert set(re.findall(alive, dump)) == thin_ids
    with closing(sqlite3.connect(lunmap.state / "catalogue.db")) as catalogue:
        assert catalogue.execute("SELECT * FROM intents").fetchall() == []
    return seen


def save(directory: Path) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def restore(directory: Path, files: dict[Path, bytes]) -> None:
    """Files that are there keep their inodes, by which the catalogue knows them."""
    for path in directory.rglob("*"):
        if path not in files and not path.is_dir():
            path.unlink()
    for path, data in files.items():
        path.write_bytes(data)


def prepare(lunmap: Lunmap, commands: list[str]) -> None:
    for name in ("first", "second"):
        lunmap.file(name, 128 * KIB, os.urandom(128 * KIB))
    for command in commands:
        lunmap(command)


@pytest.mark.parametrize("command", CASES)
def test_a_killed_command_needs_no_help(alone: Lunmap, killer: Path, command: str) -> None:
    prepare(alone, CASES[command])
    before = observe(alone)
    files = save(alone.directory)
    alone(command)
    after = observe(alone)
    assert after != before

    for step in itertools.count(1):
        restore(alone.directory, files)
        was_killed = run_until(alone, command, killer, step)
        found = observe(alone)
        if command.startswith("snapshot merge") and found.get("db", "?")[0] == "snapshot-merge":
            assert found["db"][1] == after["db"][1], step
            alone(command)
            found = observe(alone)
        elif was_killed and found == before:
            alone(command)
            found = observe(alone)
        assert found == after, step
        if not was_killed:
            break
    print(step - 1, "kills")
    assert step > 3


@pytest.mark.parametrize("options", ["", "--metadata moved"])
def test_a_killed_repair_leaves_the_old_or_the_new(
    alone: Lunmap, killer: Path, options: str
) -> None:
    prepare(alone, VOLUME)
    content = alone.read("tank/a")
    Metadata(alone.directory / "data.meta").leak(32)
    files = save(alone.directory)

    for step in itertools.count(1):
        restore(alone.directory, files)
        was_killed = run_until(alone, "pool repair tank --force " + options, killer, step)
        assert alone.read("tank/a") == content, step
        is_repaired = alone.json("pool check tank")["leaks"] == 0
        assert list(alone.state.glob("repair-*")) == [], step
        if is_repaired:
            assert (alone.state / "tank.before-repair-1.meta").exists(), step
        if not was_killed:
            break
    print(step - 1, "kills")
    assert is_repaired
