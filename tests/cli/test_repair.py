"""Damaged, leaking and full pool metadata: `pool check` and `pool repair`."""

import json
import os
import re
import subprocess
from pathlib import Path
from subprocess import PIPE
from typing import Any

import pytest
from conftest import GIB, KIB, MIB, Lunmap
from nbd_peer import qemu_io
from thin_metadata import DATA_MAP, DETAILS_TREE, Metadata, device

BLOCK = 64 * KIB
SIZE = 400 * BLOCK  # more than one leaf can map
DELETED = (int.from_bytes(b"lunmapRM", "little"), 2**32 - 1)


def content(name: str) -> bytes:
    return b"".join(f"{name}{n:07}".encode().ljust(BLOCK, b".") for n in range(SIZE // BLOCK))


def make_tank(lunmap: Lunmap, names: str = "abc", where: str = "data --size 128M") -> Metadata:
    lunmap("pool create tank --metadata-size 2M --data " + where)
    for name in names:
        lunmap(f"volume create tank/{name}", SIZE)
        lunmap.write(f"tank/{name}", content(name))
    return Metadata(lunmap.directory / "data.meta")


def thin_id(lunmap: Lunmap, name: str) -> int:
    return int(lunmap.json(f"volume show tank/{name}")["thin_id"])


def damage_last_leaf(lunmap: Lunmap, metadata: Metadata, name: str) -> int:
    """Returns the first byte that the leaf mapped."""
    first, leaf = max(metadata.entries(metadata.root(thin_id(lunmap, name))).items())
    metadata.damage(leaf)
    return first * BLOCK


def refused(lunmap: Lunmap, command: str) -> Any:
    done = lunmap.attempt("--json " + command)
    assert done.returncode == 1
    return json.loads(done.stdout)


def assert_well(lunmap: Lunmap) -> None:
    pool = lunmap.json("pool show tank")
    assert (pool["mode"], pool["needs_check"]) == ("rw", False)
    lunmap("volume create tank/new 1M")
    lunmap.write("tank/new", b"n" * MIB)
    assert lunmap("pool check tank") == "tank: clean\n"
    assert list(lunmap.state.glob("repair-*")) == []


def test_damage_is_named_and_never_reads_as_zeros(alone: Lunmap) -> None:
    lost = damage_last_leaf(alone, make_tank(alone), "b")

    line = alone.fails("copy @tank/b out")
    assert re.search(r"tank/b: .* at byte \d+: .*'lunmap pool check tank'", line)
    done = alone.attempt("pool check tank")
    assert f"tank/b: nothing from byte {lost} on can be read" in done.stdout.decode()
    assert b"'lunmap pool repair tank'" in done.stderr
    assert [d["volume"] for d in refused(alone, "pool check tank")["damage"]] == ["tank/b"]

    alone.start_owner()
    assert (alone.read("tank/a"), alone.read("tank/c")) == (content("a"), content("c"))
    assert qemu_io(alone.socket, "tank/b", f"read -P 0x2e {lost - 512} 512")
    assert not qemu_io(alone.socket, "tank/b", f"read {lost} 512")


@pytest.mark.parametrize("is_served", [False, True])
def test_a_loss_is_listed_and_needs_consent(alone: Lunmap, is_served: bool) -> None:
    metadata = make_tank(alone)
    alone("era enable tank/b")
    era = alone("era checkpoint tank/b").strip()
    lost = damage_last_leaf(alone, metadata, "b")
    metadata.mark_needs_check()
    original = metadata.path.read_bytes()
    if is_served:
        alone.start_owner()

    plan = refused(alone, "pool repair tank")
    found = {
        v["volume"]: (v["mappings_before"], v["mappings_after"], v["lost"], v["uncertain"])
        for v in plan["volumes"]
    }
    assert found == {
        "tank/a": (400, 400, [], False),
        "tank/b": (400, lost // BLOCK, [{"offset": lost, "length": SIZE - lost}], False),
        "tank/c": (400, 400, [], False),
    }
    assert "--force" in alone.fails("pool repair tank")
    assert metadata.path.read_bytes() == original

    done = alone.json("pool repair tank --force")
    assert done["volumes"] == plan["volumes"]
    assert Path(done["original"]).read_bytes() == original
    assert alone("era changed tank/b --since", era) == f"{lost} {SIZE - lost}\n"
    assert metadata.path.stat().st_blocks * 512 >= len(original)
    assert_well(alone)
    assert alone.read("tank/b") == content("b")[:lost].ljust(SIZE, b"\0")
    assert (alone.read("tank/a"), alone.read("tank/c")) == (content("a"), content("c"))


def test_a_pool_in_use_is_not_rebuilt(alone: Lunmap) -> None:
    damage_last_leaf(alone, make_tank(alone, "ab"), "b")
    alone("dm create above --table '0 8192 linear @tank/a 0'")
    alone.start_owner()
    reader = alone.start("copy @above -")
    assert reader.stdout
    head = reader.stdout.read(512)
    assert "'above' is in use" in alone.fails("pool repair tank --force")
    assert head + reader.stdout.read() == content("a")[: 4 * MIB]
    reader.wait()
    alone("pool repair tank --force")
    assert alone.read("above") == content("a")[: 4 * MIB]


def test_a_sound_pool_loses_its_mark_and_nothing_else(alone: Lunmap) -> None:
    metadata = make_tank(alone, "a")
    assert alone("pool repair tank") == "tank: nothing to repair\n"
    metadata.mark_needs_check()
    assert "needs_check" in alone("pool check tank")
    assert alone.json("pool repair tank")["outcome"] == "cleared"
    assert_well(alone)
    assert alone.read("tank/a") == content("a")


def die_with_an_uncommitted_write(lunmap: Lunmap, metadata: Metadata) -> None:
    """Tries a new volume tank/b until the kill comes before the commit."""
    for _ in range(20):
        lunmap("volume create tank/b 1M")
        committed = metadata.read(0)
        lunmap.start_owner()
        url = f"nbd+unix:///tank/b?socket={lunmap.socket}"
        client = ["qemu-io", "-f", "raw", "-t", "unsafe", url]
        with subprocess.Popen(client, stdin=PIPE, stdout=PIPE, stderr=PIPE, bufsize=0) as writer:
            assert writer.stdin and writer.stdout
            writer.stdin.write(b"write -P 7 0 512\n")
            assert b"wrote" in writer.stdout.readline()
            lunmap.stop_owner(kill=True)
            writer.kill()
        if metadata.read(0) == committed:
            return
        lunmap("volume delete tank/b")
    pytest.fail("every write was committed at once")


@pytest.mark.parametrize("is_damaged", [False, True])
def test_unflushed_writes_are_kept_or_listed(alone: Lunmap, is_damaged: bool) -> None:
    metadata = make_tank(alone, "a")
    die_with_an_uncommitted_write(alone, metadata)
    metadata.mark_needs_check()
    if is_damaged:
        damage_last_leaf(alone, metadata, "a")

    done = alone.json("pool repair tank --force")
    if is_damaged:
        assert [v["uncommitted"] > 0 for v in done["volumes"]] == [False, True]
    assert (b"\7" * 512 in alone.read("tank/b")) != is_damaged
    assert_well(alone)


def test_leaks_are_a_warning_and_a_repair_frees_them(alone: Lunmap) -> None:
    make_tank(alone, "a").leak(1000)
    alone.start_owner()
    assert qemu_io(alone.socket, "tank/a", "write -P 7 0 512", "read -P 7 0 512")
    found = alone.json("pool check tank")
    assert (found["errors"], found["leaks"] > 0) == (0, True)
    assert alone.json("pool show tank")["used"] == SIZE + 4 * BLOCK
    alone("pool repair tank --force")
    assert alone.json("pool show tank")["used"] == SIZE
    assert_well(alone)


def test_a_lost_superblock_is_rebuilt_and_snapshots_stay_apart(alone: Lunmap) -> None:
    metadata = make_tank(alone, "a")
    alone("volume snapshot tank/a s")
    metadata.damage(0)
    assert alone.json("pool show tank")["mode"] == "unavailable"
    assert refused(alone, "pool check tank")["errors"] == 1

    done = alone.json("pool repair tank --force")
    assert [(v["mappings_after"], v["uncertain"]) for v in done["volumes"]] == [(400, True)] * 2
    assert_well(alone)
    alone.write("tank/a", b"x" * BLOCK)
    assert alone.read("tank/s") == content("a")


def test_a_volume_that_is_not_found_is_missing_and_not_blank(alone: Lunmap) -> None:
    metadata = make_tank(alone, "ab")
    metadata.restore(2048, device(thin_id(alone, "a"), 0, 400))
    metadata.leak(1000)
    done = alone.json("pool repair tank --force")
    assert {v["volume"]: v["missing"] for v in done["volumes"]} == {"tank/a": False, "tank/b": True}
    alone.fails("copy @tank/b -")
    alone("volume delete tank/b")
    assert_well(alone)


def test_a_repair_that_finds_nothing_is_refused(alone: Lunmap) -> None:
    alone("pool create tank --data data --size 128M")
    metadata = Metadata(alone.directory / "data.meta")
    metadata.restore(2048, device(1, 0, 400))
    metadata.damage(metadata.pointer(DETAILS_TREE))
    original = metadata.path.read_bytes()
    assert "nothing was changed" in alone.fails("pool repair tank --force")
    assert metadata.path.read_bytes() == original


def test_pending_deletes_survive_a_repair(alone: Lunmap) -> None:
    metadata = make_tank(alone, "a")
    metadata.restore(2048, device(thin_id(alone, "a"), 0, 400) + device(77, 400, 900, DELETED))
    metadata.damage(metadata.pointer(DATA_MAP + 16))
    assert [v["volume"] for v in alone.json("pool repair tank --force")["volumes"]] == ["tank/a"]
    assert alone.json("pool show tank")["pending_deletes"] == 1
    alone("volume create tank/b 1M")
    alone("volume delete tank/b --wait")
    assert alone.json("pool show tank")["used"] == SIZE


def test_metadata_on_the_pools_one_disk_is_repaired_there_or_moved(alone: Lunmap) -> None:
    metadata = Metadata(alone.file("disk", 64 * MIB), start=MIB)
    alone("disk add disk disk")
    make_tank(alone, "ab", "@disk")
    damage_last_leaf(alone, metadata, "b")
    alone("pool repair tank --force")
    assert alone.json("pool show tank")["metadata"] == "@tank:metadata"
    assert_well(alone)

    # With a private tree for each, these no longer fit.
    alone("volume snapshot", *[word for n in range(100) for word in ("tank/a", f"s{n}")])
    metadata.damage(metadata.pointer(DATA_MAP + 16))
    assert "--metadata" in alone.fails("pool repair tank --force")
    alone("pool repair tank --force --metadata moved")
    assert alone.json("pool show tank")["metadata"] == str(alone.directory / "moved")
    assert alone("pool check tank") == "tank: clean\n"
    assert alone.read("tank/s99") == content("a")


def test_a_metadata_file_grows_to_hold_private_trees(alone: Lunmap) -> None:
    metadata = make_tank(alone, "a")
    alone("volume snapshot", *[word for n in range(150) for word in ("tank/a", f"s{n}")])
    metadata.damage(metadata.pointer(DATA_MAP + 16))
    alone("pool repair tank --force")
    assert metadata.path.stat().st_size > 2 * MIB
    assert_well(alone)


def test_a_tool_that_fails_changes_nothing(alone: Lunmap, monkeypatch: pytest.MonkeyPatch) -> None:
    metadata = make_tank(alone, "a")
    damage_last_leaf(alone, metadata, "a")
    original = metadata.path.read_bytes()
    monkeypatch.setenv("PATH", f"{alone.directory}:{os.environ['PATH']}")
    tool = alone.directory / "thin_repair"
    for script, reason in [("echo no luck >&2; exit 1", "(no luck)"), ("", "fails the check")]:
        tool.write_text("#!/bin/sh\n" + script)
        tool.chmod(0o755)
        assert reason in alone.fails("pool repair tank --force")
    assert metadata.path.read_bytes() == original
    assert list(alone.state.glob("*repair*")) == []


def test_full_metadata_needs_a_delete_or_growth_but_no_repair(alone: Lunmap) -> None:
    alone("pool create tank --data data --size 1G --metadata-size 256K")
    alone("volume create tank/a 1G")
    alone("volume snapshot tank/a s")
    alone.start_owner()
    fill = f"write -z 0 {8000 * BLOCK}"
    assert not qemu_io(alone.socket, "tank/s", fill)
    pool = alone.json("pool show tank")
    assert (pool["mode"], pool["needs_check"]) == ("out_of_metadata_space", False)
    assert "metadata is full" in alone.fails("volume snapshot tank/a t")

    alone("volume delete tank/s --wait")
    alone.write("tank/a", b"x" * MIB)
    alone("pool grow tank --metadata-size 1M")
    assert qemu_io(alone.socket, "tank/a", fill)
    assert_well(alone)


def test_a_large_pool_opens_after_a_kill_without_reading_its_mappings(alone: Lunmap) -> None:
    mappings = 10_000_000
    size = mappings * BLOCK
    # On a data device that stores nothing, zeroing a range only maps it.
    alone("dm create nothing --table", f"0 {(size + GIB) // 512} zero")
    alone("pool create tank --data @nothing --metadata meta --metadata-size 400M")
    alone("volume create tank/a", size)
    alone.start_owner()
    for part in range(0, size, size // 10):
        fill = [f"write -z {part + n * size // 1000} {size // 1000}" for n in range(100)]
        assert qemu_io(alone.socket, "tank/a", *fill)
    alone("volume snapshot", *[word for n in range(1000) for word in ("tank/a", f"s{n}")])
    alone.write("tank/s500", b"x" * BLOCK)
    assert alone.json("volume show tank/s500 --quick")["mapped"] == size
    used = alone.json("pool show tank")["metadata_used"]
    alone.stop_owner(kill=True)

    # Without io_uring every read is a system call, which strace can count.
    metadata = alone.directory / "meta"
    tracer = ["strace", "-ff", "-o", "reads", "-e", "trace=/read", "-P", metadata]
    environment = {**os.environ, "LUNMAP_IO": "threads", "ASAN_OPTIONS": "detect_leaks=0"}
    write = alone.argv("copy - @tank/s999")
    subprocess.run([*tracer, *write], input=b"y" * BLOCK, env=environment, check=True)
    calls = "".join(path.read_text() for path in alone.directory.glob("reads.*"))
    bytes_read = sum(map(int, re.findall(r"= (\d+)$", calls, re.MULTILINE)))
    print(f"read {bytes_read} of {used} bytes")
    assert 0 < bytes_read < used / 20
    metadata.unlink()
