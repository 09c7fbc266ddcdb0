"""`era check`, `clone check` and `snapshot check`."""

import os
from pathlib import Path

import pytest
from conftest import KIB, MIB, Lunmap

SIZE = 4 * MIB
COMMANDS = {"era": "era check db", "clone": "clone check db", "snapshot": "snapshot check s"}


def make(lunmap: Lunmap, kind: str) -> Path:
    """Makes the device db, and returns the file with the metadata."""
    lunmap.file("disk", SIZE, os.urandom(SIZE))
    if kind == "clone":
        lunmap("clone create db --source disk --dest dest --metadata meta --paused")
    else:
        lunmap("disk add db disk")
    if kind == "era":
        lunmap("era enable db --metadata meta")
    if kind == "snapshot":
        lunmap("snapshot create s --origin @db --store meta --chunk-size 4K")
    lunmap.write("db", b"x" * 64 * KIB)
    return lunmap.directory / "meta"


def overwrite(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.mark.parametrize("kind", COMMANDS)
def test_a_check_finds_nothing_while_the_device_is_written(served: Lunmap, kind: str) -> None:
    make(served, kind)
    writer = served.start("copy - @db")
    assert writer.stdin
    for _ in range(3):
        writer.stdin.write(b"y" * MIB)
        assert served(COMMANDS[kind]).endswith(": clean\n")
    writer.communicate()
    assert writer.returncode == 0
    assert list(served.json(COMMANDS[kind])) == [
        *("name", "errors", "leaks", "warnings", "findings", "damage")
    ]


@pytest.mark.parametrize("offset", [0, 4 * KIB], ids=["header", "body"])
@pytest.mark.parametrize("kind", COMMANDS)
def test_damage_is_found_whether_or_not_it_loads(lunmap: Lunmap, kind: str, offset: int) -> None:
    metadata = make(lunmap, kind)
    overwrite(metadata, offset, b"\xa5" * 256 * KIB)
    assert "is damaged" in lunmap.fails(COMMANDS[kind])


def test_a_list_of_exceptions_that_was_cut_short_is_noticed(served: Lunmap) -> None:
    overwrite(make(served, "snapshot"), 4 * KIB + 3 * 16, bytes(16))
    assert b"only 3 of 16" in served.attempt("snapshot check s").stdout


def test_a_device_without_that_metadata_is_refused(alone: Lunmap) -> None:
    make(alone, "era")
    assert "no clone metadata" in alone.fails("clone check db")
    alone.fails("snapshot check db")
    alone.fails("era check absent")
