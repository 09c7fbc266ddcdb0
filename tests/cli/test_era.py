"""Changed-block tracking and incremental backup."""

import random
import subprocess
from pathlib import Path

import pytest
from conftest import KIB, MIB, wait_until
from nbd_peer import Nbdkit, finish_load, qemu_io, start_verifying_load

SIZE = 8 * MIB


def noise(length, seed=1):
    return random.Random(seed).randbytes(length)


def add_disk(lunmap):
    lunmap.file("db.img", SIZE, noise(2 * MIB))
    lunmap("dm create db --table", f"0 {SIZE // 512} linear db.img 0")


def add_volume(lunmap):
    lunmap("pool create tank --data tank.img --size 256M")
    lunmap("volume create tank/db", SIZE)
    lunmap.write("tank/db", noise(2 * MIB))


def checkpoint(lunmap, name="db"):
    return int(lunmap("era checkpoint", name))


def metadata_files(lunmap):
    return list(lunmap.state.glob("era-*.meta"))


def test_changes_are_listed_from_the_given_era_on(lunmap):
    add_disk(lunmap)
    assert lunmap("era enable db --block-size 12K") == "1\n"
    assert lunmap("era changed db --since 1") == ""
    lunmap.write("db", noise(25 * KIB, 2))
    era = checkpoint(lunmap)
    lunmap.write("db", noise(512, 3))
    lunmap.restart(kill=True)

    assert lunmap("era changed db --since 1") == f"0 {36 * KIB}\n"
    assert lunmap("era changed db --since 0") == f"0 {SIZE}\n"
    result = lunmap.json("era changed db --since", era)
    assert result["ranges"] == [{"offset": 0, "length": 12 * KIB}]
    assert "has not begun" in lunmap.fails("era changed db --since", result["era"] + 1)


def test_looking_starts_no_era_and_writes_nothing(alone):
    add_disk(alone)
    alone("era enable db")
    (metadata,) = metadata_files(alone)
    before = metadata.read_bytes()
    alone("era changed db --since 1")
    alone("copy @db backup.img")
    alone("dm status db")
    assert metadata.read_bytes() == before


def test_disabling_keeps_the_data_and_leaves_nothing_behind(lunmap):
    add_disk(lunmap)
    table = lunmap("dm table db")
    lunmap("era enable db")
    lunmap.write("db", noise(MIB, 2))
    lunmap("era disable db")

    assert lunmap("dm table db") == table
    assert lunmap.read("db")[:MIB] == noise(MIB, 2)
    assert metadata_files(lunmap) == []
    assert "era enable db" in lunmap.fails("era changed db --since 1")


def test_mistakes_get_one_line_and_change_nothing(lunmap):
    add_disk(lunmap)
    lunmap("pool create tank --data tank.img --size 64M")
    table = lunmap("dm table db")
    lunmap.file("tiny.meta", 64 * KIB)
    for command, reason in {
        "era enable nope": "nope",
        "era enable tank": "not a disk",
        "era enable db --block-size 6K": "multiple of 4K",
        "era enable db --block-size 0": "multiple of 4K",
        "era enable db --metadata db.img --force": "in use",
        "era enable db --metadata @db --force": "overwrite",
        "era enable db --metadata tiny.meta": "blocks need",
        "era checkpoint db": "not tracked",
        "era disable db": "not tracked",
    }.items():
        assert reason in lunmap.fails(command)
    lunmap.fails("era changed db", status=2)
    assert lunmap("dm table db") == table
    assert lunmap.read("db")[: 2 * MIB] == noise(2 * MIB)
    assert metadata_files(lunmap) == []

    lunmap("era enable db")
    assert "already" in lunmap.fails("era enable db")
    assert "go around" in lunmap.fails("copy - db.img", stdin=b"x" * 512)


def test_old_metadata_is_never_believed(lunmap):
    add_disk(lunmap)
    lunmap("era enable db --metadata db.meta")
    checkpoint(lunmap)
    lunmap("era disable db")
    assert "--force" in lunmap.fails("era enable db --metadata db.meta")
    assert lunmap("era enable db --metadata db.meta --force") == "1\n"


def test_the_tools_agree(alone):
    add_disk(alone)
    alone("era enable db --metadata db.meta")
    alone.write("db", noise(200 * KIB, 2))
    era = checkpoint(alone)
    alone.write("db", noise(100 * KIB, 3))

    subprocess.run(["/sbin/era_check", "-q", "db.meta"], check=True)
    for since, blocks in (1, 4), (era, 2):
        argv = ["/sbin/era_invalidate", "--written-since", str(since), "db.meta"]
        assert f'<range begin="0" end = "{blocks}"/>' in subprocess.check_output(argv, text=True)
        assert alone("era changed db --since", since) == f"0 {blocks * 64 * KIB}\n"


def test_writes_zeros_and_discards_reach_an_incremental_backup(served):
    add_volume(served)
    served("era enable tank/db")
    era = checkpoint(served, "tank/db")
    served("copy @tank/db backup.img")
    changes = "write -P 7 4M 4k", "write -z 60k 8k", "discard 1M 192k"
    assert qemu_io(served.socket, "tank/db", *changes)

    expected = f"0 {128 * KIB}\n{MIB} {192 * KIB}\n{4 * MIB} {64 * KIB}\n"
    assert served("era changed tank/db --since", era) == expected
    assert served.json("copy @tank/db backup.img --changed-since", era)["copied"] == 384 * KIB
    assert Path("backup.img").read_bytes() == served.read("tank/db")


def test_a_backup_on_an_nbd_server_is_updated(lunmap):
    add_disk(lunmap)
    lunmap("era enable db")
    backup = lunmap.file("backup.img", SIZE, b"\xee" * SIZE)
    with Nbdkit(backup) as server:
        era = checkpoint(lunmap)
        lunmap("copy @db", server.url)
        lunmap.write("db", bytes(64 * KIB) + noise(KIB, 2))
        assert lunmap.json("copy @db --changed-since", era, server.url)["copied"] == 128 * KIB
    assert backup.read_bytes() == lunmap.read("db")


def test_tracking_comes_and_goes_under_a_verifying_load(served):
    add_volume(served)
    load = start_verifying_load(served.socket, "tank/db", "8M")
    served.started.append(load)
    wait_until(lambda: served.read("tank/db")[4 * MIB :].strip(b"\0"))
    served("era enable tank/db")
    served("era disable tank/db")
    served("era enable tank/db")

    era = 0
    served.file("backup.img", SIZE)
    for _ in range(4):
        following = checkpoint(served, "tank/db")
        served("copy @tank/db backup.img --changed-since", era)
        era = following
        wait_until(lambda since=era: served("era changed tank/db --since", since))
    finish_load(load)
    served.restart(kill=True)

    served("copy @tank/db backup.img --changed-since", era)
    assert Path("backup.img").read_bytes() == served.read("tank/db")


@pytest.mark.parametrize("tracked", ["tank/db", "above", "shifted"])
def test_a_rollback_counts_as_a_change(lunmap, tracked):
    add_volume(lunmap)
    lunmap("volume snapshot tank/db before")
    lunmap.write("tank/db", noise(100 * KIB, 2))
    expected = f"0 {128 * KIB}\n"
    if tracked == "above":
        lunmap.file("above.meta", 4 * MIB)
        lunmap("dm create above --table", f"0 {SIZE // 512} era above.meta @tank/db 128")
    else:
        if tracked == "shifted":
            lunmap("dm create shifted --table", "0 2048 linear @tank/db 8")
            expected = f"0 {MIB}\n"
        lunmap("era enable", tracked)
    era = checkpoint(lunmap, tracked)
    lunmap("copy", f"@{tracked}", "backup.img")

    lunmap("volume rollback tank/db before")
    assert lunmap("era changed", tracked, "--since", era) == expected
    lunmap("copy", f"@{tracked}", "backup.img", "--changed-since", era)
    assert Path("backup.img").read_bytes() == lunmap.read(tracked)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)], ids=["era-beneath", "era-above"])
def test_a_merge_counts_as_a_change(lunmap, order):
    add_disk(lunmap)
    commands = "era enable db", "snapshot create s1 --origin @db --store s1.cow --size 8M"
    for index in order:
        lunmap(commands[index])
    lunmap.write("db", noise(100 * KIB, 2))
    era = checkpoint(lunmap)

    lunmap("snapshot merge s1")
    assert lunmap.read("db")[: 2 * MIB] == noise(2 * MIB)
    assert lunmap("era changed db --since", era) == f"0 {128 * KIB}\n"


def test_a_tracked_volume_grows_but_does_not_shrink(lunmap):
    add_volume(lunmap)
    lunmap("era enable tank/db")
    lunmap.write("tank/db", noise(KIB, 2))
    lunmap("volume resize tank/db 100G")
    lunmap("volume rename tank/db big")

    assert lunmap("era changed tank/big --since 1") == f"0 {64 * KIB}\n"
    assert lunmap("dm table tank/big").startswith(f"0 {100 << 21} era ")
    assert "era disable" in lunmap.fails("volume resize tank/big 1M --force")
    lunmap("volume delete tank/big")
    assert metadata_files(lunmap) == []


def test_a_table_written_by_hand_takes_the_commands_too(lunmap):
    lunmap.file("db.img", SIZE)
    lunmap.file("db.meta", 4 * MIB)
    lunmap("dm create db --table", f"0 {SIZE // 512} era db.meta db.img 8")
    era = checkpoint(lunmap)
    lunmap.write("db", noise(512))
    assert lunmap("era changed db --since", era) == "0 4096\n"

    lunmap("era disable db")
    assert lunmap("dm table db").split()[2:] == ["linear", str(Path("db.img").resolve()), "0"]
    assert Path("db.meta").exists()


def test_a_device_outlives_the_loss_of_its_era_metadata(alone):
    add_disk(alone)
    alone("era enable db")
    (metadata,) = metadata_files(alone)
    metadata.write_bytes(bytes(metadata.stat().st_size))
    assert "blank" in alone.fails("era changed db --since 1")

    alone("era disable db")
    assert alone.read("db")[: 2 * MIB] == noise(2 * MIB)
