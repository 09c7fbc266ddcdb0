"""`pool adopt` without LVM: the kernel's pools, and those whose catalogue is lost."""

import hashlib
import json
import re
import subprocess
import tarfile
from pathlib import Path

from conftest import KIB, MIB, Lunmap
from test_protocol import call
from test_repair import DELETED, damage_last_leaf, make_tank

GOLDEN = Path(__file__).parents[1] / "golden"
HIGHEST_ID = 16777215


def lose_catalogue(lunmap: Lunmap) -> None:
    has_owner = lunmap.owner is not None
    lunmap.stop_owner()
    for path in lunmap.state.glob("catalogue.db*"):
        path.unlink()
    if has_owner:
        lunmap.start_owner()


def sizes(lunmap: Lunmap) -> dict[str, int]:
    return {volume["name"]: volume["size"] for volume in lunmap.json("volume list")["volumes"]}


def test_every_volume_comes_back_without_the_catalogue(lunmap: Lunmap) -> None:
    content = b"a" * (5 * MIB + KIB)
    lunmap("pool create tank --data data --size 64M --block-size 192K")
    lunmap("volume create tank/a 1G")
    lunmap.write("tank/a", content)
    lunmap("volume snapshot tank/a s")
    lunmap.write("tank/a", b"new")
    lunmap("volume create tank/empty 1G")
    assert "is in use by 'tank'" in lunmap.fails("pool adopt twin --data data")
    lose_catalogue(lunmap)

    assert "thin-1" in lunmap("pool adopt old --data data")
    assert sizes(lunmap) == {"old/thin-1": 8 * MIB, "old/thin-2": 8 * MIB, "old/thin-3": MIB}
    assert lunmap.read("old/thin-1").rstrip(b"\0") == b"new" + content[3:]
    assert lunmap.read("old/thin-2").rstrip(b"\0") == content

    lunmap("volume create old/b 1M")
    lunmap("volume snapshot old/b c")
    ids = [lunmap.json("volume show", name)["thin_id"] for name in ("old/b", "old/c")]
    assert ids == [HIGHEST_ID, HIGHEST_ID - 1]
    assert lunmap.json("pool check old")["errors"] == 0


def test_cfgstrings_create_nothing_where_names_were_lost(served: Lunmap) -> None:
    served("pool create tank --data data --size 16M")
    served("volume create tank/vm1 1M")
    lose_catalogue(served)
    served("pool adopt tank --data data")

    def prepare() -> dict:
        return call(served, "backstore.prepare", cfgstring="thin/tank/vm1", size=MIB)

    assert "cfgstrings create nothing" in prepare()["message"]
    assert list(sizes(served)) == ["tank/thin-1"]
    served("pool set tank --auto-create on")
    assert prepare()["name"] == "tank/vm1"


def test_a_pool_on_one_disk_comes_back_also_after_its_metadata_moved(alone: Lunmap) -> None:
    alone.file("disk", 64 * MIB)
    alone("disk add sdb disk")
    alone("pool create tank --data @sdb")
    alone("volume create tank/a 2M")
    alone.write("tank/a", b"a" * 2 * MIB)
    size = alone.json("pool show tank")["size"]

    lose_catalogue(alone)
    assert alone.json("pool adopt tank --data disk")["size"] == size
    assert alone.read("tank/thin-1") == b"a" * 2 * MIB

    alone("pool repair tank --force --metadata moved")
    alone.write("tank/thin-1", b"b" * MIB)
    lose_catalogue(alone)
    assert "give its new place with --metadata" in alone.fails("pool adopt tank --data disk")
    assert alone.json("dm ls")["devices"] == []
    alone("pool adopt tank --data disk --metadata moved")
    assert alone.read("tank/thin-1") == b"b" * MIB + b"a" * MIB


def test_a_pool_that_lvm_made_keeps_its_content_and_transaction(alone: Lunmap) -> None:
    with tarfile.open(GOLDEN / "lvm.tar.xz") as archive:
        archive.extractall(alone.directory)
    metadata, data, _, *volumes = json.loads(Path("lvm/case.json").read_text())["devices"]
    for name, device in [("meta", metadata), ("data", data)]:
        alone("dm create", name, "--table", device["table"].replace("pv.img", "lvm/pv.img"))

    alone("pool adopt tank --data @data --metadata @meta")
    for number, volume in enumerate(volumes, 1):
        content = alone.read(f"tank/thin-{number}")
        assert hashlib.sha256(content).hexdigest() == volume["sha256"]
    alone("volume snapshot tank/thin-1 s")
    assert alone.json("pool show tank")["transaction_id"] == 2


def test_a_volume_that_is_being_deleted_is_no_volume(alone: Lunmap) -> None:
    alone("pool create tank --data data --size 16M")
    alone("volume create tank/kept 1M")
    alone("volume create tank/doomed 1M")
    alone.write("tank/doomed", b"x" * MIB)
    lose_catalogue(alone)
    mark_deleted(Path("data.meta"), 2)

    alone("pool adopt tank --data data")
    assert list(sizes(alone)) == ["tank/thin-1"]


def mark_deleted(metadata: Path, thin_id: int) -> None:
    dump = subprocess.run(["/usr/sbin/thin_dump", metadata], capture_output=True, check=True)
    xml, count = re.subn(
        rf'(dev_id="{thin_id}".*) transaction="\d+" creation_time="\d+"',
        r'\1 transaction="{}" creation_time="{}"'.format(*DELETED),
        dump.stdout.decode(),
    )
    assert count == 1
    Path("xml").write_text(xml)
    subprocess.run(["/usr/sbin/thin_restore", "-q", "-i", "xml", "-o", metadata], check=True)


def test_what_is_no_pool_is_refused_and_left_alone(alone: Lunmap) -> None:
    alone("pool create tank --data data --size 16M")
    lose_catalogue(alone)
    alone.file("blank", 8 * MIB)
    alone.file("junk", 8 * MIB, b"junk" * 4096)
    files = [Path(name) for name in ("data", "data.meta", "blank", "junk")]
    before = [path.read_bytes() for path in files]

    for words, reason in [
        ("", "give the pool's --data"),
        ("--data absent", "No such file"),
        ("--data blank", "has no pool's label"),
        ("--data data --metadata blank", "no usable metadata"),
        ("--data data --metadata junk", "no usable metadata"),
        ("--data data.meta --metadata data", "no usable metadata"),
        ("--data data --metadata data", "are the same"),
        ("--data blank --metadata data.meta", "has room for only 8M"),
        ("--lvm pool", "is not VG/POOL"),
        ("--lvm=--help/x", "is not VG/POOL"),
    ]:
        assert reason in alone.fails(f"pool adopt tank {words}")
    assert [path.read_bytes() for path in files] == before
    assert alone.json("dm ls")["devices"] == []

    alone("pool adopt tank --data data")
    assert "did not come from LVM" in alone.fails("pool release tank")


def test_a_damaged_pool_is_adopted_by_force_and_then_repaired(alone: Lunmap) -> None:
    metadata = make_tank(alone, "a")
    damage_last_leaf(alone, metadata, "a")
    lose_catalogue(alone)
    words = f"pool adopt tank --data data --metadata {metadata.path}"
    assert "adopt it with --force" in alone.fails(words)

    (volume,) = alone.json(words, "--force")["volumes"]
    (outcome,) = alone.json("pool repair tank --force")["volumes"]
    assert 0 < outcome["mappings_after"] * 64 * KIB <= volume["size"]
