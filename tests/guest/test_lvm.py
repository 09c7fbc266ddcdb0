"""Pools made by real LVM: adopted, served, and handed back as docs/lvm.md says."""

import json

import pytest
from guest.machine import MIB
from guide import Guide

HIGHEST_ID = 16777215
CHECK = "thin_check -q /dev/mapper/vg-pool_tmeta; thin_dump /dev/mapper/vg-pool_tmeta"
KILLING_LVM = """#!/bin/sh
/usr/sbin/lvm "$@" || exit
[ "$1" != lvcreate ] || kill -9 $PPID
"""
GROUP = """
rm -rf /dev/vg
truncate -s 400M /srv/pv.img
vgcreate vg $(losetup -f --show /srv/pv.img)
lvcreate -L 8M -n root vg
lvcreate -L 64M -T vg/pool -V 16M -n home
echo old | dd of=/dev/vg/home conv=fsync
lvcreate -s -pr -n before vg/home
"""


@pytest.fixture
def lvm(guest):
    """There is no udev in the guest, and dmeventd would outlive the test."""
    guest.put("/etc/lvm/lvmlocal.conf", "activation { monitoring = 0 }")
    guest.run("modprobe dm-thin-pool")
    guest.run(GROUP)
    return guest


def volumes_in_lvm(guest) -> dict[str, dict[str, str]]:
    fields = "lv_name,lv_size,lv_attr,lv_tags,thin_id,transaction_id"
    report = guest.run(f"lvs --reportformat json --units m -o {fields} vg")
    return {lv["lv_name"]: lv for lv in json.loads(report)["report"][0]["lv"]}


def complaint(guest, command: str) -> str:
    result = guest.attempt(command)
    assert result.status != 0, result.stdout
    return result.stderr


def power_cycle(guest) -> None:
    """What LVM finds at boot, and does about it."""
    guest.run("dmsetup remove_all; rm -rf /dev/vg; vgchange -aay")


def test_a_pool_goes_from_lvm_to_lunmap_and_back(lvm, stack):
    guest = lvm
    guest.run("lvcreate -V 4M -T vg/pool -n doomed; lvcreate -V 4M -T vg/pool -n spare")
    assert "the kernel has vg/" in complaint(guest, "lunmap pool adopt tank --lvm vg/pool")

    with Guide(guest, "lvm.md") as guide:
        guide.run("Adopting a pool")
        before = guest.lunmap_json("volume show tank/before")
        assert (before["size"], before["parent"], before["read_only"]) == (
            16 * MIB,
            "tank/home",
            True,
        )
        assert "prohibited" in complaint(guest, "lvchange -ay -K vg/home")
        guide.run("Growing the pool")
        pool = guest.lunmap_json("pool show tank")
        assert (pool["size"], pool["metadata_size"]) == (96 * MIB, 8 * MIB)
        assert pool["transaction_id"] == 4

        power_cycle(guest)
        assert guest.run("ls /dev/vg") == "root"
        lun = stack.export("thin", "tank/home", "16M")
        disk = lun.login()
        assert guest.run(f"head -c 3 {disk}") == "old"
        guest.run(f"echo mid | dd of={disk} conv=fsync")
        guest.lunmap("volume snapshot tank/home noon")
        guest.run(f"echo new | dd of={disk} conv=fsync")
        assert guest.lunmap_json("volume show tank/noon")["thin_id"] == HIGHEST_ID
        guest.run("""
            lunmap volume resize tank/home 20M
            lunmap volume delete tank/doomed
            lunmap volume rename tank/spare doomed
            lunmap volume create tank/root 1M
            echo own | lunmap copy - @tank/root
        """)
        assert "in use by a LUN" in complaint(guest, "lunmap pool release tank")
        lun.delete()
        assert "another use for the name" in complaint(guest, "lunmap pool release tank")
        guest.lunmap("volume rename tank/root spare")
        guide.run("The way back")

    assert guest.lunmap_json("dm ls")["devices"] == []
    lvs = volumes_in_lvm(guest)
    active = {name for name, lv in lvs.items() if lv["lv_attr"][4] == "a"}
    assert active == {"root", "pool", "home", "doomed", "spare"}
    assert {lv["lv_tags"] for lv in lvs.values()} == {""}
    assert (lvs["home"]["lv_size"], lvs["doomed"]["thin_id"]) == ("20.00m", "4")
    guest.run("lvchange -ay -K vg/before vg/noon; lvcreate -s -kn -n later vg/home")
    heads = guest.run("cd /dev/vg; head -qc 4 before noon home spare later")
    assert heads.split() == ["old", "mid", "new", "own", "new"]
    dump = guest.run("vgchange -qq -an vg; lvchange -qq -y -ay vg/pool_tmeta; " + CHECK)
    assert dump.count("<device ") == 6


@pytest.mark.slow
def test_what_lvm_does_behind_lunmaps_back_is_noticed(lvm):
    guest = lvm
    guest.run("vgchange -an vg; truncate -s 64M /srv/blank /srv/blank.meta")
    untouched = guest.run("head -c 1M /srv/pv.img | md5sum")
    wrong = "--data /dev/mapper/vg-pool_tdata --metadata /srv/blank.meta"
    for words, reason in [("vg/root", "no thin pool"), (f"vg/pool {wrong}", "cannot open")]:
        assert reason in complaint(guest, f"lunmap pool adopt tank --lvm {words}")
    assert guest.run("head -c 1M /srv/pv.img | md5sum") == untouched

    guest.run("""
        lunmap pool adopt tank --lvm vg/pool --data $(losetup -nO NAME -j /srv/pv.img)
        lunmap volume create tank/mine 1M
        echo own | lunmap copy - @tank/mine
        lunmap config dump /srv/saved.json
        rm /var/lib/lunmap/catalogue.db*
    """)
    assert guest.lunmap_json("config load /srv/saved.json")["changes"] == []
    assert "in use by 'tank'" in complaint(guest, "lunmap pool adopt twin --lvm vg/pool")

    power_cycle(guest)
    guest.run("lvchange -ay -K vg/home")
    assert "in use by the kernel" in guest.lunmap_json("pool show tank")["error"]
    guest.run("lvchange -an vg/home")
    assert guest.lunmap_json("pool show tank")["mode"] == "rw"

    guest.attempt("vgcfgbackup -f /srv/group vg; lvremove -y vg/before")
    power_cycle(guest)
    guest.run("vgcfgbackup -f /srv/removed vg; vgcfgrestore -y --force -f /srv/group vg")
    assert guest.run("lunmap copy @tank/before /srv/back; head -c 3 /srv/back") == "old"
    guest.run("vgcfgrestore -y --force -f /srv/removed vg")
    power_cycle(guest)
    assert "LVM has made or removed" in complaint(guest, "lunmap copy @tank/before -")
    assert "LVM has removed" in complaint(guest, "lunmap pool release tank")
    guest.put("/srv/lvm", KILLING_LVM)
    killed = guest.attempt("chmod +x /srv/lvm; PATH=/srv:$PATH lunmap pool release tank --force")
    assert killed.status != 0
    assert "mine" in volumes_in_lvm(guest)
    guest.run("lunmap pool release tank; vgchange -ay vg")
    assert guest.run("cd /dev/vg; head -qc 4 home mine").split() == ["old", "own"]
    assert "handed back" in complaint(guest, "vgchange -an vg; lunmap config load /srv/saved.json")

    guest.run("""
        lunmap pool adopt tank --lvm vg/pool
        lvremove -y vg/mine || true
        lunmap pool remove tank --force
    """)
    assert "LVM expects transaction" in complaint(guest, "lunmap pool adopt tank --lvm vg/pool")
    guest.run("vgchange -ay vg; test -e /dev/vg/home; lvcreate -V 4M -T vg/pool -n other")

    guest.run("vgchange -an vg; lunmap pool adopt tank --lvm vg/pool")
    power_cycle(guest)
    guest.run("lvchange -kn --deltag lunmap-skip @lunmap-skip; lvchange --deltag lunmap vg/pool")
    guest.run("vgchange -ay vg; test -e /dev/vg/home")
