"""`config dump` and `config load`."""

import json
import os
import shutil
import stat
import subprocess
from pathlib import Path

from conftest import MIB, Lunmap
from test_adopt import lose_catalogue, sizes
from test_protocol import call

SECRET = "open-sesame-123"


def make_tank(lunmap: Lunmap, *names: str) -> None:
    lunmap("pool create tank --data data --size 32M")
    for name in names:
        lunmap(f"volume create tank/{name} 1M")
        lunmap.write(f"tank/{name}", name.encode())


def export_with_secret(served: Lunmap, name: str) -> None:
    chap = {"chap_user": "user", "chap_secret": SECRET}
    reply = call(served, "export.define", name=name, initiator=["iqn.2026-01.a.b:c"], **chap)
    assert "message" not in reply


def test_all_kinds_of_device_come_back_as_they_were(lunmap: Lunmap) -> None:
    make_tank(lunmap, "a", "b", "gone")
    lunmap("volume delete tank/gone")
    lunmap("volume snapshot tank/a s --read-only")
    lunmap("pool set tank --threshold 70 --auto-create off")
    lunmap("era enable tank/b")
    lunmap("disk add db", "a 'düsk'", "--size", "1M")
    lunmap("snapshot create db-s --origin @db --store cow --size 1M")
    lunmap.write("db", b"db")
    lunmap("clone create copy --source @tank/s --dest dest --paused")
    names = ["tank/a", "tank/b", "tank/s", "db", "db-s", "copy"]
    before = [lunmap.read(name) for name in names]
    lunmap("config dump saved.json")
    saved = Path("saved.json").read_text()
    assert lunmap("config dump") == saved
    assert lunmap.json("config load saved.json")["changes"] == []

    lose_catalogue(lunmap)
    result = lunmap.json("config load saved.json")
    assert result == {"loaded": True, "changes": [], "doubts": []}
    assert [lunmap.read(name) for name in names] == before
    assert lunmap("config dump") == saved


def test_exports_and_labels_come_back_and_secrets_stay_private(served: Lunmap) -> None:
    make_tank(served, "a", "b")
    call(served, "volume.label", name="tank/a", labels={"pvc": "ünï 'q'"})
    export_with_secret(served, "tank/a")
    export_with_secret(served, "tank/b")
    Path("saved.json").touch(0o644)
    warning = served.attempt("config dump saved.json").stderr
    assert b"warning: the dump holds CHAP secrets" in warning
    with Path("redirected").open("w") as stream:
        subprocess.run(served.argv("config dump"), stdout=stream, check=True)
    for name in ("saved.json", "redirected"):
        assert stat.S_IMODE(os.stat(name).st_mode) == 0o600
    exported = call(served, "export.list")["exports"][:1]

    # The same owner has had these ids, so all that refers to them must follow to new ones.
    for name in ("tank/a", "tank/b"):
        assert "message" not in call(served, "export.undefine", name=name)
    served("volume delete tank/b --wait")
    served("pool remove tank --force")
    assert "revoked since" in served("config load saved.json")
    assert call(served, "export.list")["exports"] == exported
    assert served.json("volume show tank/a")["labels"] == {"pvc": "ünï 'q'"}
    assert SECRET.encode() in served.attempt("config dump").stdout


def test_a_stale_dump_is_mended_and_costs_no_volume(lunmap: Lunmap) -> None:
    make_tank(lunmap, "grown", "deleted")
    lunmap("era enable tank/grown")
    lunmap("dm create above --table '0 8 linear @tank/deleted 0'")
    lunmap("config dump saved.json")
    lunmap("dm remove above")
    lunmap("volume delete tank/deleted --wait")
    lunmap("volume create tank/deleted 1M")
    lunmap.write("tank/deleted", b"its successor")
    lunmap("pool grow tank 64M")
    lunmap("volume resize tank/grown 3M")
    lunmap.write("tank/grown", b"g" * 3 * MIB)
    assert "a dump replaces none" in lunmap.fails("config load saved.json")

    lose_catalogue(lunmap)
    metadata = Path("data.meta").read_bytes()
    changes = lunmap.json("config load saved.json --dry-run")["changes"]
    assert (lunmap.json("dm ls")["devices"], Path("data.meta").read_bytes()) == ([], metadata)
    assert changes == [
        "'tank' has grown to 64M",
        "'above' is left out: it needs 'tank/deleted'",
        "'tank/deleted' is left out: it has been deleted",
        "'tank/grown' has data past its end, and so gets 4M: check its size",
        "'tank/thin-3' is a volume that the dump lacks: rename and resize it",
    ]
    assert lunmap.json("config load saved.json")["changes"] == changes
    lunmap("volume create tank/new 1M")
    assert sizes(lunmap) == {"tank/grown": 4 * MIB, "tank/thin-3": MIB, "tank/new": MIB}
    assert lunmap.read("tank/grown") == b"g" * 3 * MIB + bytes(MIB)
    assert lunmap.read("tank/thin-3").startswith(b"its successor")
    assert lunmap.json("pool show tank")["auto_create"] is False


def test_another_pool_in_the_same_place_is_not_taken_for_the_old(alone: Lunmap) -> None:
    make_tank(alone, "a")
    alone("config dump saved.json")
    alone("pool remove tank --force")
    for name in ("data", "data.meta"):
        shutil.copy(name, f"{name}.copy")
    alone("pool create other --data data --force")
    alone("volume create other/blank 1M")
    lose_catalogue(alone)
    assert "has been made anew" in alone.fails("config load saved.json")

    os.rename("data.meta.copy", "data.meta")
    os.rename("data.copy", "data")
    alone("config load saved.json")
    assert alone.read("tank/a").startswith(b"a\0")


def test_metadata_from_a_backup_is_not_trusted_with_newer_data(alone: Lunmap) -> None:
    make_tank(alone, "a")
    alone("config dump saved.json")
    shutil.copy("data.meta", "backup")
    alone("volume delete tank/a --wait")
    alone("volume create tank/heir 1M")
    alone.write("tank/heir", b"in the block that tank/a had")
    lose_catalogue(alone)
    os.rename("backup", "data.meta")
    assert "data.meta of 'tank' is another file" in alone.fails("config load saved.json")


def test_a_new_catalogue_does_not_wipe_out_the_dump_of_the_lost_one(alone: Lunmap) -> None:
    alone("init")
    for _ in range(2):
        alone("config dump saved.json")
    make_tank(alone, "a")
    alone("config dump saved.json")
    saved = Path("saved.json").read_text()
    lose_catalogue(alone)
    alone("init")
    for content in (saved, saved + "// no longer JSON"):
        Path("saved.json").write_text(content)
        assert "lunmap config load" in alone.fails("config dump saved.json")
        assert Path("saved.json").read_text() == content


def test_what_the_disks_cannot_confirm_needs_force(alone: Lunmap) -> None:
    make_tank(alone)
    for name in ("replaced", "missing", "origin"):
        alone(f"disk add {name} {name} --size 1M")
    for name in ("cow", "left", "right"):
        alone.file(name, MIB)
    alone("snapshot create s --origin @origin --store cow")
    alone("dm create pair --table '0 2048 mirror core 2 128 nosync 2 left 0 right 0'")
    alone("config dump saved.json")
    lose_catalogue(alone)
    for name, size in [("replaced", MIB), ("data", 32 * MIB)]:
        alone.file("new", size).rename(name)
    os.unlink("missing")

    assert "and 2 more; nothing was loaded" in alone.fails("config load saved.json")
    assert alone.json("dm ls")["devices"] == []
    here = alone.directory
    assert alone.json("config load saved.json --force")["doubts"] == [
        f"{here}/missing of 'missing' is missing",
        "a leg of the mirror 'pair' may have failed since",
        f"{here}/replaced of 'replaced' is another file or disk than it was",
        f"{here}/cow of 's' may have been given up since",
        f"{here}/data of 'tank' is another file or disk than it was",
    ]
    assert "unavailable" in alone.fails("copy @missing -")


def test_a_dump_loads_as_other_programs_save_it(alone: Lunmap) -> None:
    alone("disk add db", "düsk", "--size", "1M")
    text = alone("config dump")
    dump = json.loads(text)
    floats = json.loads(text, parse_int=float)
    floats["tables"]["devices"][0].update(read_only=False, layer=None)
    for variant in [
        b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode(),
        text.encode("utf-16"),
        text.encode("utf-16-be"),
        json.dumps(dump, sort_keys=True, separators=(",", ":")).encode(),
        json.dumps(floats).encode(),
    ]:
        lose_catalogue(alone)
        alone("config load -", stdin=variant)
        assert alone("config dump") == text


def test_a_faulty_dump_loads_nothing(alone: Lunmap) -> None:
    assert "there is no catalogue" in alone.fails("config dump")
    make_tank(alone, "a")
    assert "is no dump" in alone.fails("config dump data")
    text = alone("config dump")
    serial = alone.json("volume show tank/a")["serial"]
    lose_catalogue(alone)

    for old, new, reason in [
        (text, "", "line 1"),
        (text, "[]", "no dump of a catalogue"),
        (text[-40:], "", "a dump must be plain JSON"),
        ('"version": 1', '"version": 2', "newer lunmap"),
        ('"core": ', '"core": 9', "newer lunmap"),
        ('"facts"', '"x; DROP TABLE devices"', "is unknown"),
        ('"kind": "pool"', '"kind\\"": "pool"', "is unknown"),
        ('"kind": "pool"', '"kind": "pool", "kind": "pool"', "duplicate"),
        ('"complete": 1', '"complete": "yes"', "must be a whole number"),
        ('"device": 2', '"device": 7', "belongs to none"),
        ('"name": "tank/a"', '"name": "tank"', "devices.name is that of another"),
        ('"slot": "live",', "", "uses.slot is missing"),
        ('"version": 1', '"version": "1"', "must be a number"),
        ('"name": "tank/a"', '"name": "../a"', "'../a'"),
        ('"name": "tank/a"', '"name": "ä"', "bad name"),
        ('"live_table"', '"inactive_table"', "needs a live_table"),
        ('"kind": "volume"', '"kind": "volume", "layer": "era"', "tank/a:era"),
        (serial, "../x", "hexadecimal"),
        ("thin @tank 1", "thin @tank/a 1", "leads back"),
        ("thin @tank 1", "thick", "thick"),
    ]:
        assert old in text
        assert reason in alone.fails("config load -", stdin=text.replace(old, new).encode())
    assert alone.json("dm ls")["devices"] == []
