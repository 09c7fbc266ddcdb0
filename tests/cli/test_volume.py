"""`lunmap volume`, and backups from snapshots."""

import os
from typing import Any

import pytest
from conftest import KIB, MIB, TIMEOUT, Lunmap

BLOCK = 64 * KIB
FIRST = os.urandom(MIB)


@pytest.fixture
def tank(lunmap: Lunmap) -> Lunmap:
    lunmap("pool create tank --data data --size 32M")
    lunmap("volume create tank/a 1M")
    lunmap.write("tank/a", FIRST)
    return lunmap


def volumes(lunmap: Lunmap) -> dict[str, Any]:
    return {volume["name"]: volume for volume in lunmap.json("volume list")["volumes"]}


def test_a_snapshot_keeps_its_content_and_outlives_its_origin(tank: Lunmap) -> None:
    tank("volume snapshot tank/a b")
    tank.write("tank/a", b"x" * BLOCK)
    a, b = volumes(tank).values()
    assert (b["parent"], b["exclusive"], b["shared"]) == ("tank/a", BLOCK, MIB - BLOCK)
    assert a["serial"] != b["serial"]
    assert tank("volume diff tank/a tank/b") == f"0 {BLOCK}\n"

    tank("volume delete tank/a --wait")
    assert tank.json("pool show tank")["used"] == MIB
    assert tank.read("tank/b") == FIRST


def test_wrong_requests_change_nothing(tank: Lunmap) -> None:
    before = volumes(tank)
    reasons = {
        "create tank/a 1M": "already exists",
        "create b 1M": "POOL/NAME",
        "create none/b 1M": "no pool 'none'",
        "create tank/-b 1M": "valid name",
        "create tank/b 0": "multiple of 512",
        "create tank/b 1000": "multiple of 512",
        "create tank/b 1M --origin absent": "No such file",
        "snapshot tank/a b tank/none c": "no volume 'tank/none'",
        "snapshot tank/a b tank/a b": "twice",
        "snapshot tank/a other/b": "not in the pool",
        "resize tank/a 64K": "--force",
        "rename tank/a a": "already exists",
        "rollback tank/a a": "itself",
        "delete tank/none": "no volume",
    }
    for command, reason in reasons.items():
        assert reason in tank.fails("volume " + command)
    assert volumes(tank) == before


def test_a_group_is_snapshotted_together(tank: Lunmap) -> None:
    tank("volume create tank/b 64K")
    tank("volume snapshot tank/a a1 tank/b b1 --read-only")
    assert (tank.read("tank/a1"), tank.read("tank/b1")) == (FIRST, bytes(BLOCK))
    assert "read-only" in tank.fails("copy - @tank/a1", stdin=b"x")


def test_what_a_shrink_cut_off_never_comes_back(tank: Lunmap) -> None:
    tank("volume resize tank/a 100K --force")
    tank("volume resize tank/a 2M")
    assert tank.read("tank/a") == FIRST[: 100 * KIB].ljust(2 * MIB, b"\0")
    assert volumes(tank)["tank/a"]["mapped"] == 2 * BLOCK


def test_tables_follow_a_rename(tank: Lunmap) -> None:
    serial = volumes(tank)["tank/a"]["serial"]
    tank("dm create top --table '0 2048 linear @tank/a 0'")
    tank("volume rename tank/a b")
    assert tank("dm table top") == "0 2048 linear @tank/b 0\n"
    assert "in use by" in tank.fails("volume delete tank/b")
    tank.restart()
    assert tank.read("top") == FIRST
    assert volumes(tank)["tank/b"]["serial"] == serial


def test_ids_made_by_message_are_left_alone(tank: Lunmap) -> None:
    tank("dm message tank 0 create_thin 2")
    tank("volume create tank/b 1M")
    assert volumes(tank)["tank/b"]["thin_id"] == 3


def test_an_external_origin_shows_through_and_is_guarded(tank: Lunmap) -> None:
    tank("volume create tank/b 1M --origin @tank/a")
    tank("volume snapshot tank/b c")
    assert tank.read("tank/c") == FIRST
    assert "must not change" in tank.fails("copy - @tank/a", stdin=b"x")


def test_rollback_goes_back_and_forth_and_keeps_the_identity(tank: Lunmap) -> None:
    before = volumes(tank)["tank/a"]
    tank("volume snapshot tank/a first")
    tank("volume resize tank/a 2M")
    tank.write("tank/a", b"x" * 2 * MIB)
    tank("volume snapshot tank/a second")

    for snapshot, content in [("first", FIRST), ("second", b"x" * 2 * MIB), ("first", FIRST)]:
        tank("volume rollback tank/a", snapshot)
        assert tank.read("tank/a") == content
    after = volumes(tank)["tank/a"]
    assert (after["serial"], after["thin_id"]) == (before["serial"], before["thin_id"])
    assert tank("pool check tank") == "tank: clean\n"


def test_rollback_is_refused_while_open_and_beneath_a_snapshot(tank: Lunmap) -> None:
    tank("volume snapshot tank/a first")
    writer = tank.start_copy("-", "@tank/a")
    assert "--force" in tank.fails("volume rollback tank/a first")
    tank("volume rollback tank/a first --force")
    writer.communicate(timeout=TIMEOUT)

    tank("snapshot create s --origin @tank/a --store store --size 4M")
    assert "beneath" in tank.fails("volume rollback tank/a first --force")


def test_layers_follow_a_volume_through_every_change(tank: Lunmap) -> None:
    tank("era enable tank/a")
    tank("volume snapshot tank/a first")
    tank.write("tank/a", b"x" * BLOCK)
    tank("volume rename tank/a b")
    era = tank("era checkpoint tank/b").split()[-1]
    tank("volume rollback tank/b first")
    assert tank("era changed tank/b --since", era).startswith("0 ")
    tank("volume resize tank/b 2M")
    tank("snapshot create s --origin @tank/b --store store --size 4M")
    tank("era disable tank/b")
    tank.restart()
    tank.write("tank/b", b"y" * BLOCK)
    assert tank.read("s") == FIRST + bytes(MIB)

    tank("snapshot delete s")
    assert tank("dm table tank/b") == "0 4096 thin @tank 1\n"
    assert not [device for device in tank.json("dm ls")["devices"] if ":" in device["name"]]


def test_a_backup_is_updated_with_only_the_changes(tank: Lunmap) -> None:
    tank("volume snapshot tank/a monday")
    assert "full copy" in tank.fails("copy @tank/a backup --changed-since @tank/monday")
    tank("copy @tank/monday backup")
    tank.write("tank/a", bytes(BLOCK) + b"x" * BLOCK)
    assert tank.json("copy @tank/a backup --changed-since @tank/monday")["copied"] == 2 * BLOCK
    tank("volume resize tank/a 2M")
    tank("copy @tank/a backup --changed-since @monday")
    assert (tank.directory / "backup").read_bytes() == tank.read("tank/a")


def test_a_file_that_the_owner_has_can_still_be_copied(tank: Lunmap) -> None:
    tank.file("base", MIB, FIRST)
    tank("volume create tank/b 1M --origin base")
    assert tank.output("copy base -") == FIRST
    tank("copy base @tank/b")
    assert volumes(tank)["tank/b"]["mapped"] == MIB
