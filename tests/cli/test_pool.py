"""`lunmap pool`."""

import os
import subprocess
from pathlib import Path

from conftest import KIB, MIB, Lunmap, wait_until
from test_owner import ask, connect, request


def allocated(path: Path) -> int:
    return path.stat().st_blocks * 512


def make_tank(lunmap: Lunmap, size: str = "4M") -> None:
    lunmap("pool create tank --data data --size", size)
    lunmap("volume create tank/a 32M")


def test_a_new_pool_is_sparse_and_its_metadata_is_not(lunmap: Lunmap) -> None:
    lunmap("pool create tank --data data --size 1G")
    data, metadata = lunmap.directory / "data", lunmap.directory / "data.meta"
    pool = lunmap.json("pool show tank")
    assert (pool["size"], pool["used"], pool["mode"]) == (1024 * MIB, 0, "rw")
    assert (pool["data"], pool["metadata"]) == (str(data), str(metadata))
    assert allocated(data) < MIB
    assert allocated(metadata) >= metadata.stat().st_size == pool["metadata_size"]
    assert lunmap("pool list").splitlines()[1].split()[:2] == ["tank", "1G"]
    assert lunmap("pool check tank") == "tank: clean\n"


def test_a_refused_pool_changes_nothing(lunmap: Lunmap) -> None:
    lunmap("pool create tank --data data --size 4M")
    subprocess.run(["/sbin/mkfs.ext4", "-q", lunmap.file("ext4", 8 * MIB)], check=True)
    lunmap.file("junk", MIB, b"not ours")

    def contents() -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in lunmap.directory.iterdir() if path.is_file()}

    before = contents()
    reasons = {
        "tank --data new --size 4M": "already exists",
        "bad/name --data new --size 4M": "valid name",
        "p --data new": "give a size",
        "p --data new --size 1K": "at least one block",
        "p --data new --size 4M --block-size 96K": "multiple of 64K",
        "p --data no/new --size 4M": "No such file",
        "p --data ext4": "ext4",
        "p --data data": "in use by 'tank'",
        "p --data data --force": "in use by 'tank'",
        "p --data new --size 4M --metadata junk": "holds data",
        "p --data new --size 4M --metadata new": "the same",
    }
    for arguments, reason in reasons.items():
        assert reason in lunmap.fails("pool create " + arguments)
    assert contents() == before
    assert [pool["name"] for pool in lunmap.json("pool list")["pools"]] == ["tank"]
    lunmap("pool create p --data ext4 --force")


def test_another_state_directory_cannot_take_a_pool(lunmap: Lunmap) -> None:
    make_tank(lunmap)
    lunmap.write("tank/a", b"x" * 512)
    assert "data" in lunmap.fails("--state other pool create p --data data")
    assert lunmap.read("tank/a").startswith(b"x" * 512)


def test_a_pool_on_one_device_has_a_label_and_grows(lunmap: Lunmap) -> None:
    disk = lunmap.file("disk", 64 * MIB)
    lunmap("dm create disk --table '0 65536 linear disk 0'")
    lunmap("pool create tank --data @disk")
    lunmap("volume create tank/a 1M")
    lunmap.write("tank/a", b"x" * MIB)
    size = lunmap.json("pool show tank")["size"]
    assert disk.read_bytes().startswith(b"LUNMAP POOL\0")
    assert "enlarge it first" in lunmap.fails("pool grow tank 1G")

    lunmap("dm reload disk --table '0 131072 linear disk 0'")
    lunmap("dm resume disk")
    assert lunmap.json("pool grow tank")["size"] == size + 32 * MIB
    lunmap.restart()
    assert lunmap.read("tank/a") == b"x" * MIB

    lunmap("pool remove tank --force")
    assert [device["name"] for device in lunmap.json("dm ls")["devices"]] == ["disk"]
    assert "lunmap pool" in lunmap.fails("pool create again --data @disk")


def test_a_full_pool_fails_writes_until_it_grows(lunmap: Lunmap) -> None:
    make_tank(lunmap)
    if lunmap.owner:
        lunmap("pool set tank --no-space error")
    data = os.urandom(8 * MIB)
    assert "space" in lunmap.fails("copy - @tank/a", stdin=data)
    assert "cannot shrink" in lunmap.fails("pool grow tank 1M")

    lunmap("pool grow tank --size 16M --metadata-size 12M")
    lunmap.write("tank/a", data)
    assert lunmap.read("tank/a").startswith(data)
    assert lunmap.json("pool show tank")["metadata_size"] == 12 * MIB


def test_a_pool_grows_by_itself_up_to_its_limit(lunmap: Lunmap) -> None:
    make_tank(lunmap)
    lunmap("pool set tank --auto-grow 12M")
    lunmap.write("tank/a", b"x" * 10 * MIB)
    assert lunmap.json("pool show tank")["size"] == 12 * MIB
    lunmap("pool set tank --no-space-timeout 1")
    lunmap.fails("copy - @tank/a", stdin=b"y" * 16 * MIB)
    assert (lunmap.directory / "data").stat().st_size == 12 * MIB


def test_settings_reach_the_table_and_last(lunmap: Lunmap) -> None:
    make_tank(lunmap)
    lunmap("pool set tank --threshold 50 --no-space error")
    lunmap.restart()
    assert lunmap("dm table tank").split()[5:] == ["128", "32", "1", "error_if_no_space"]
    for wrong in ["", "--threshold 101", "--no-space maybe", "--auto-grow 1M"]:
        lunmap.fails("pool set tank " + wrong)
    assert lunmap.json("pool show tank")["threshold"] == 50


def test_the_overcommit_limit_counts_every_volume(lunmap: Lunmap) -> None:
    make_tank(lunmap, "32M")
    lunmap("pool set tank --overcommit 150")
    for command in ["create tank/b 17M", "resize tank/a 49M", "snapshot tank/a b"]:
        assert "--overcommit" in lunmap.fails("volume " + command)
    lunmap("volume create tank/b 16M")


def test_trim_gives_free_space_back(lunmap: Lunmap) -> None:
    data = lunmap.file("data", 8 * MIB, b"\x01" * 8 * MIB)
    lunmap("pool create tank --data data")
    lunmap("volume create tank/a 1M")
    lunmap.write("tank/a", b"x" * MIB)
    assert lunmap.json("pool trim tank") == {"trimmed": 7 * MIB}
    wait_until(lambda: allocated(data) < 2 * MIB)
    assert lunmap.read("tank/a") == b"x" * MIB


def test_check_reports_damage(alone: Lunmap) -> None:
    make_tank(alone)
    alone.write("tank/a", b"x" * MIB)
    with (alone.directory / "data.meta").open("r+b") as metadata:
        metadata.seek(4 * KIB)
        metadata.write(b"\xff" * MIB)
    assert "is damaged" in alone.fails("pool check tank")


def test_a_missing_pool_hides_no_other(lunmap: Lunmap) -> None:
    make_tank(lunmap)
    lunmap("pool create other --data other --size 4M")
    os.rename("data", "away")
    lunmap.restart()
    modes = {pool["name"]: pool["mode"] for pool in lunmap.json("pool list")["pools"]}
    assert modes == {"other": "rw", "tank": "unavailable"}
    assert "data" in lunmap.json("volume list")["volumes"][0]["error"]
    os.rename("away", "data")
    lunmap.write("tank/a", b"x" * 512)


def test_remove_destroys_only_what_it_is_told_to(lunmap: Lunmap) -> None:
    make_tank(lunmap)
    assert "--force" in lunmap.fails("pool remove tank")
    assert "are kept" in lunmap("pool remove tank --force")
    assert lunmap.json("dm ls") == {"devices": []}
    assert "--force" in lunmap.fails("pool create tank --data data")

    lunmap("pool create tank --data data --force")
    lunmap("pool remove tank --delete-files")
    assert list(lunmap.directory.glob("data*")) == []


def test_metadata_that_lunmap_sized_doubles_before_it_is_full(served: Lunmap) -> None:
    served("pool create tank --data data --size 16M")
    first = served.json("pool show tank")["metadata_size"]
    # Each thin device takes a block. Three quarters of them pass the mark, and leave the reserve.
    with connect(served) as stream:
        for number in range(first // (4 * KIB) * 3 // 4):
            message = request("dm.message", name="tank", sector=0, text=f"create_thin {number}")
            assert "result" in ask(stream, message)
    wait_until(lambda: served.json("pool show tank")["metadata_size"] == 2 * first)
    assert allocated(served.directory / "data.meta") >= 2 * first
    assert served("pool check tank") == "tank: clean\n"
