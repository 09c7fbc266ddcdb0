"""The disk and snapshot commands."""

import os
import random
import subprocess
from pathlib import Path

import pytest
from conftest import KIB, MIB, wait_until

SIZE = 4 * MIB
SECTORS = SIZE // 512


def noise(seed, size=SIZE):
    return random.Random(seed).randbytes(size)


OLD, NEW = noise(0), noise(1)


def add_db(lunmap):
    lunmap("disk add db", lunmap.file("db.img", SIZE, OLD))


def take(lunmap, name, options="", origin="db"):
    lunmap(f"snapshot create {name} --origin @{origin} --store {name}.cow {options}")


def listed(lunmap):
    return {row["name"]: row for row in lunmap.json("snapshot list")["snapshots"]}


def assert_nothing_left(lunmap):
    assert listed(lunmap) == {}
    assert not list(lunmap.directory.glob("*.cow"))
    assert lunmap("dm table db").split()[2] == "linear"
    assert "db:" not in lunmap("dm ls")


def away(lunmap, path):
    """Moves a file out of reach while no owner runs, and returns where it went."""
    was_served = lunmap.owner is not None
    lunmap.stop_owner()
    moved = Path(path).rename("elsewhere")
    if was_served:
        lunmap.start_owner()
    return moved


def test_a_disk_keeps_its_data_when_added_and_removed(lunmap):
    add_db(lunmap)
    assert lunmap.read("db") == OLD
    assert lunmap.json("disk list")["disks"] == [
        {"name": "db", "dev": str(lunmap.directory / "db.img"), "size": SIZE, "read_only": False}
    ]
    lunmap.write("db", NEW)
    lunmap("disk remove db")
    assert Path("db.img").read_bytes() == NEW
    assert lunmap.json("disk list")["disks"] == []


def test_a_disk_can_be_new_or_read_only(lunmap):
    lunmap("disk add new new.img --size 1M")
    assert lunmap.read("new") == bytes(MIB)
    lunmap("disk add fixed --read-only", lunmap.file("fixed.img", SIZE, OLD))
    assert "read-only" in lunmap.fails("copy - @fixed", stdin=NEW).lower()
    lunmap("disk remove new")
    assert Path("new.img").exists()


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("disk add db other.img", "exists"),
        ("disk add a/b other.img", "name"),
        ("disk add twice db.img", "in use by 'db'"),
        ("disk add gone nowhere.img", "nowhere.img"),
        ("disk add empty empty.img", "empty"),
        ("disk add sized other.img --size 1M", "leave it out"),
        ("disk add odd odd.img --size 1000", "multiple of 512"),
        ("disk remove db", "s1"),
        ("disk remove s1", "disk"),
        ("snapshot create s1 --origin @db --store x.cow", "exists"),
        ("snapshot create x --origin db.img --store x.cow", "disk add"),
        ("snapshot create x --origin @nope --store x.cow", "nope"),
        ("snapshot create x --origin @db --store @db", "both the origin and the store"),
        ("snapshot create x --origin @db --store db.img", "in use by 'db'"),
        ("snapshot create x --origin @db --store s1.cow --force", "in use by 's1'"),
        ("snapshot create x --origin @db --store x.cow --chunk-size 3K", "power of two"),
        ("snapshot create x --origin @db --store x.cow --size 4K", "at least 48K"),
        ("snapshot create x --origin @db --store x.cow --max-size 4K", "at least 48K"),
        ("snapshot create x --origin @db --store x.cow --size 2M --max-size 1M", "below the size"),
        ("snapshot create x --origin @db --store nowhere/x.cow", "nowhere"),
        ("snapshot grow s1 --size 64K", "cannot shrink"),
        ("snapshot merge db", "snapshot"),
        ("snapshot delete nope", "nope"),
        ("snapshot list nope", "nope"),
        ("copy other.img db.img", "go around"),
        ("copy other.img s1.cow", "go around"),
    ],
)
def test_a_wrong_command_gets_one_line_and_changes_nothing(alone, command, complaint):
    add_db(alone)
    take(alone, "s1")
    alone.file("other.img", SIZE)
    alone.file("empty.img", 0)
    files, tables = sorted(os.listdir()), alone("dm table")

    assert complaint in alone.fails(command)
    assert (sorted(os.listdir()), alone("dm table")) == (files, tables)
    assert alone.read("s1") == OLD


@pytest.mark.parametrize("count", [0, 1, 4, 16])
def test_every_snapshot_keeps_what_the_origin_held(served, count):
    add_db(served)
    for number in range(count):
        take(served, f"s{number}", f"--chunk-size {4 << number % 4}K")
    served.write("db", NEW)
    served.restart(kill=True)

    assert served.read("db") == NEW
    assert all(served.read(f"s{number}") == OLD for number in range(count))
    for number in range(count):
        served(f"snapshot delete s{number}")
    assert_nothing_left(served)


def test_a_snapshot_can_be_written_and_have_snapshots(lunmap):
    add_db(lunmap)
    take(lunmap, "s1")
    take(lunmap, "s2", "--read-only", origin="s1")
    lunmap.write("s1", NEW[: 5 * KIB])

    assert lunmap.read("s1") == NEW[: 5 * KIB] + OLD[5 * KIB :]
    assert lunmap.read("db") == lunmap.read("s2") == OLD
    assert "read-only" in lunmap.fails("copy - @s2", stdin=NEW).lower()
    assert "s2" in lunmap.fails("snapshot delete s1")
    assert [row["name"] for row in lunmap.json("snapshot list s1")["snapshots"]] == ["s2"]

    lunmap("snapshot merge s2")
    assert lunmap.read("s1") == OLD


def test_the_list_shows_the_use_of_each_store(lunmap):
    add_db(lunmap)
    take(lunmap, "s1", "--size 1M --max-size 2M --chunk-size 64K")
    lunmap.write("db", NEW[: 100 * KIB])

    row = listed(lunmap)["s1"]
    assert row.pop("created")
    assert row == {
        "name": "s1",
        "origin": "db",
        "store": str(lunmap.directory / "s1.cow"),
        "size": SIZE,
        "read_only": False,
        "state": "active",
        "chunk_size": 64 * KIB,
        "store_size": MIB,
        "max_size": 2 * MIB,
        "used": 256 * KIB,
        "used_percent": 12.5,
        "error": None,
    }
    assert lunmap("snapshot list").splitlines()[1].split()[:3] == ["s1", "db", "active"]


def test_a_store_with_a_file_system_needs_force_and_is_left_blank(lunmap):
    add_db(lunmap)
    store = lunmap.file("store.img", 8 * MIB)
    subprocess.run(["/sbin/mkfs.ext4", "-q", store], check=True)
    create = "snapshot create s1 --origin @db --store store.img"

    assert "ext4" in lunmap.fails(create)
    assert_nothing_left(lunmap)
    lunmap(create + " --force")
    lunmap.write("db", NEW)
    lunmap("snapshot delete s1")
    assert store.read_bytes()[:MIB] == bytes(MIB)
    lunmap(create)
    assert lunmap.read("s1") == NEW


def test_a_snapshot_is_taken_and_deleted_under_a_writer(served):
    add_db(served)
    writer = served.start("copy - @db")

    def feed(data):
        writer.stdin.write(data)
        writer.stdin.flush()

    feed(NEW[: 2 * MIB])
    take(served, "s1")
    cut = served.read("s1")
    feed(NEW[2 * MIB : 3 * MIB])
    take(served, "s2")
    served("snapshot delete s2")
    writer.communicate(NEW[3 * MIB :])

    assert writer.returncode == 0
    assert served.read("db") == NEW
    assert served.read("s1") == cut
    assert cut[2 * MIB :] == OLD[2 * MIB :]


def test_a_store_warns_and_grows(served):
    add_db(served)
    take(served, "s1", "--size 64K")
    served.write("db", NEW)

    assert served.read("s1") == OLD
    assert Path("s1.cow").stat().st_size > SIZE
    wait_until(lambda: "it will grow" in Path("owner.log").read_text())


@pytest.mark.parametrize("limit", ["0", "1M"])
def test_a_store_that_cannot_grow_is_invalid_and_the_origin_carries_on(lunmap, limit):
    add_db(lunmap)
    take(lunmap, "s1", f"--size 256K --max-size {limit}")
    assert lunmap.attempt("copy - @db", stdin=NEW).returncode == 0
    lunmap.restart(kill=True)

    assert Path("s1.cow").read_bytes()[:8] == b"SnAp\0\0\0\0"
    assert Path("s1.cow").stat().st_size == (MIB if limit == "1M" else 256 * KIB)
    assert listed(lunmap)["s1"]["state"] == "invalid"
    assert lunmap.read("db") == NEW
    lunmap.fails("copy @s1 -")
    assert "invalid" in lunmap.fails("snapshot merge s1")
    assert "invalid" in lunmap.fails("snapshot grow s1 --size 8M")
    lunmap("snapshot delete s1")
    assert_nothing_left(lunmap)


@pytest.mark.parametrize("growth", ["--size 8M", "--max-size 8M", ""])
def test_growing_a_store_ends_its_overflow(lunmap, growth):
    add_db(lunmap)
    take(lunmap, "s1", "--size 256K --max-size 0")
    assert lunmap.attempt("copy - @s1", stdin=NEW).returncode == 1
    assert lunmap("dm status s1").split()[-1] == "Overflow"

    if not growth:
        os.truncate("s1.cow", 8 * MIB)
    assert lunmap.json(f"snapshot grow s1 {growth}")["state"] == "active"
    assert lunmap.attempt("copy - @s1", stdin=NEW).returncode == 0
    assert lunmap.read("s1") == NEW


def create_by_command(lunmap):
    add_db(lunmap)
    take(lunmap, "s1")
    return "snapshot delete s1"


def create_by_table(lunmap):
    lunmap.file("db.img", SIZE, OLD)
    lunmap.file("s1.cow", 2 * SIZE)
    lunmap("dm create db --table", f"0 {SECTORS} snapshot-origin db.img")
    lunmap("dm create s1 --table", f"0 {SECTORS} snapshot db.img s1.cow P 8")
    return "dm remove s1"


@pytest.mark.parametrize("create", [create_by_command, create_by_table])
def test_an_origin_takes_no_writes_while_a_store_is_missing(lunmap, create):
    drop = create(lunmap)
    store = away(lunmap, "s1.cow")
    assert "s1" in lunmap.fails("copy - @db", stdin=NEW)
    lunmap.file("s1.cow", 2 * SIZE)
    assert "s1" in lunmap.fails("copy - @db", stdin=NEW)
    assert Path("db.img").read_bytes() == OLD

    store.rename("s1.cow")
    lunmap.write("db", NEW[: 64 * KIB])
    assert lunmap.read("s1") == OLD

    away(lunmap, "s1.cow")
    lunmap(drop)
    lunmap.write("db", NEW)
    assert lunmap.read("db") == NEW


def test_the_list_says_why_a_snapshot_is_unavailable(alone):
    create_by_command(alone)
    away(alone, "s1.cow")
    row = listed(alone)["s1"]
    assert row["state"] == "unavailable"
    assert "s1.cow" in row["error"]


def test_a_transient_store_needs_a_lasting_owner(alone):
    alone.file("db.img", SIZE, OLD)
    alone.file("s1.cow", 2 * SIZE)
    table = f"0 {SECTORS} snapshot db.img s1.cow N 8"
    alone("dm create db --table", f"0 {SECTORS} snapshot-origin db.img")
    assert "lunmap serve" in alone.fails("dm create s1 --table", table)

    alone.start_owner()
    alone("dm create s1 --table", table)
    alone.write("db", NEW)
    assert alone.read("s1") == OLD
    alone.restart()
    assert alone("dm status s1").split()[-1] == "Invalid"
    alone.write("db", OLD)


def test_a_merge_rolls_back_and_spares_other_snapshots(lunmap):
    add_db(lunmap)
    take(lunmap, "s1")
    lunmap.write("db", NEW)
    take(lunmap, "s2")

    assert lunmap.json("snapshot merge s1") == {"name": "s1", "origin": "db", "state": "merged"}
    assert Path("db.img").read_bytes() == OLD
    assert list(listed(lunmap)) == ["s2"]
    lunmap("snapshot merge s2")
    assert lunmap.read("db") == NEW
    assert_nothing_left(lunmap)


def begin_merge(alone):
    add_db(alone)
    take(alone, "s1")
    take(alone, "s2")
    alone.write("db", NEW)
    alone("snapshot merge s1 --no-wait")


def test_a_merge_that_was_left_resumes_by_itself(alone):
    begin_merge(alone)
    assert listed(alone)["s1"]["state"] == "merging"
    assert (alone.read("db"), Path("db.img").read_bytes()) == (OLD, NEW)
    for command in (
        "snapshot merge s2",
        "snapshot create s3 --origin @db --store s3.cow",
        "snapshot delete s1",
        "snapshot grow s1",
        "copy @s1 -",
    ):
        assert "merged" in alone.fails(command)
    alone("snapshot delete s2")

    alone.start_owner()
    wait_until(lambda: "linear" in alone("dm table db"))
    assert_nothing_left(alone)
    assert Path("db.img").read_bytes() == OLD


def test_a_merge_whose_store_is_lost_can_be_given_up(alone):
    begin_merge(alone)
    away(alone, "s1.cow")
    assert "s1.cow" in alone.fails("copy - @db", stdin=OLD)
    alone("snapshot delete s1 --force")
    assert (alone.read("db"), alone.read("s2")) == (NEW, OLD)


def test_merging_in_a_loop_with_kills_leaves_nothing_behind(lunmap):
    add_db(lunmap)
    kept = OLD
    for turn in range(4):
        take(lunmap, "s1", "--chunk-size 512")
        lunmap.write("db", noise(10 + turn))
        lunmap("snapshot merge s1 --no-wait")
        merge = lunmap.start("snapshot merge s1")

        # The merge works backwards, so each turn is killed at a later point, or in its clearing up.
        offset = (3 - turn) * MIB
        with Path("db.img").open("rb", buffering=0) as disk:
            expected = kept[offset : offset + 512]
            wait_until(lambda d=disk, o=offset, e=expected: os.pread(d.fileno(), 512, o) == e)
        merge.kill()
        merge.wait()
        was_served = lunmap.owner is not None
        lunmap.stop_owner(kill=True)

        assert lunmap.read("db") == kept
        lunmap.start_owner()
        wait_until(lambda: "linear" in lunmap("dm table db"))
        if not was_served:
            lunmap.stop_owner()
        assert Path("db.img").read_bytes() == kept
        assert_nothing_left(lunmap)
        kept = noise(20 + turn)
        lunmap.write("db", kept)


def test_a_merge_by_table_takes_the_store_from_its_snapshot(served):
    create_by_table(served)
    served.write("db", NEW)
    served("dm reload db --table", f"0 {SECTORS} snapshot-merge db.img s1.cow P 8")
    served("dm resume db")

    assert served("dm status s1").split()[-1] == "Invalid"
    served.fails("copy @s1 -")
    assert served.read("db") == OLD
    wait_until(lambda: served("dm status db").split()[3:] == [f"16/{2 * SECTORS}", "16"])
    assert Path("db.img").read_bytes() == OLD


@pytest.mark.parametrize("is_era_above", [False, True])
def test_an_era_counts_a_merge_as_a_change(lunmap, is_era_above):
    add_db(lunmap)
    if not is_era_above:
        lunmap("era enable db --block-size 64K")
    take(lunmap, "s1")
    if is_era_above:
        lunmap("era enable db --block-size 64K")
    lunmap.write("db", NEW[: 64 * KIB])
    era = lunmap.json("era checkpoint db")["era"]

    lunmap("snapshot merge s1")
    assert lunmap(f"era changed db --since {era}") == f"0 {64 * KIB}\n"
    assert lunmap.read("db") == OLD


def test_a_volume_can_be_an_origin_and_another_its_store(lunmap):
    lunmap("pool create tank --data tank.img --size 64M")
    lunmap("volume create tank/db 4M")
    lunmap("volume create tank/store 8M")
    lunmap.write("tank/db", OLD)
    lunmap("snapshot create s1 --origin @tank/db --store @tank/store")

    lunmap("volume rename tank/db tank/main")
    lunmap("volume resize tank/main 8M")
    lunmap.write("tank/main", NEW + NEW)
    assert "s1" in lunmap.fails("volume resize tank/main 2M --force")
    assert "s1" in lunmap.fails("volume delete tank/main")
    assert "pool" in lunmap.fails("snapshot create s2 --origin @tank --store s2.cow")
    assert lunmap.read("s1") == OLD

    lunmap("snapshot merge s1")
    assert lunmap.read("tank/main") == OLD + NEW
