"""Backing files that are linked, moved or replaced, and a catalogue that cannot be trusted."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from conftest import MIB, Lunmap

DATA = os.urandom(MIB)


def test_a_hard_link_gets_around_no_guard(lunmap: Lunmap) -> None:
    lunmap("pool create tank --data pool.img --size 16M")
    lunmap("volume create tank/a 1M")
    lunmap.write("tank/a", DATA)
    os.link("pool.img", "link")

    assert "'tank'" in lunmap.fails("pool create other --data link --force")
    assert "'tank'" in lunmap.fails("disk add d link")
    assert "'tank'" in lunmap.fails("dm create d --table '0 8 linear link 0'")
    assert "'tank'" in lunmap.fails("copy - link", stdin=bytes(MIB))
    assert lunmap.read("tank/a") == DATA


def test_a_file_stays_guarded_when_its_directory_moves_and_leaves_a_link(alone: Lunmap) -> None:
    Path("old").mkdir()
    alone("pool create tank --data old/pool.img --size 16M")
    Path("old").rename("new")
    Path("old").symlink_to("new")
    assert "'tank'" in alone.fails("copy - new/pool.img", stdin=DATA)


def test_a_copy_onto_its_own_source_is_misuse(alone: Lunmap) -> None:
    os.link(alone.file("a", MIB, DATA), "b")
    assert "are the same" in alone.fails("copy a b", status=2)


def test_a_copy_does_not_overwrite_the_catalogue(lunmap: Lunmap) -> None:
    lunmap("disk add d", lunmap.file("d", MIB, DATA))
    assert "catalogue" in lunmap.fails("copy @d state/catalogue.db")
    assert lunmap.read("d") == DATA


def test_a_file_that_replaced_a_store_is_neither_deleted_nor_blanked(alone: Lunmap) -> None:
    alone("disk add d", alone.file("d", MIB))
    alone("snapshot create s --origin @d --store store")
    Path("store").rename("elsewhere")
    stranger = alone.file("store", MIB, DATA)
    alone("snapshot delete s")
    assert stranger.read_bytes() == DATA


def test_metadata_follows_a_state_directory_that_moves(alone: Lunmap) -> None:
    alone("clone create c --dest dest --source", alone.file("source", MIB, bytes(MIB)))
    alone("era enable c")
    alone.write("c", DATA)
    alone.state = alone.state.rename(alone.directory / "moved state")

    assert alone.read("c") == DATA
    assert alone("era changed c --since 1") == f"0 {MIB}\n"
    alone("era disable c")
    assert not list(alone.state.glob("era-*"))


def test_a_copy_of_a_state_directory_deletes_nothing_of_the_original(alone: Lunmap) -> None:
    alone("disk add d", alone.file("d", MIB, DATA))
    alone("era enable d")
    original = alone.state
    alone.state = shutil.copytree(original, alone.directory / "copy")
    alone("era disable d")
    alone.state = original
    assert alone.read("d") == DATA


def test_a_copy_of_a_state_directory_never_turns_to_its_stale_metadata(alone: Lunmap) -> None:
    alone("disk add d", alone.file("d", MIB))
    alone("era enable d")
    original = alone.state
    alone.state = shutil.copytree(original, alone.directory / "copy")
    alone.write("d", DATA)
    shutil.rmtree(original)
    assert "unavailable" in alone.fails("era changed d --since 1")


def test_a_failed_lookup_does_not_let_a_delete_through(alone: Lunmap) -> None:
    def rename_column(old: str, new: str) -> None:
        with closing(sqlite3.connect(alone.state / "catalogue.db")) as catalogue:
            catalogue.execute(f"ALTER TABLE uses RENAME {old} TO {new}")

    alone("pool create tank --data pool.img --size 16M")
    alone("volume create tank/a 1M")
    alone.write("tank/a", DATA)
    rename_column("target", "hidden")
    assert "catalogue" in alone.fails("dm message tank 0 'delete 1'")
    rename_column("hidden", "target")
    assert alone.read("tank/a") == DATA
