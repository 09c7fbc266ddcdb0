"""The targetcli plugin, in the real interactive shell. Sessions are few, as they start slowly."""

import json
import re

import pytest
from guest.machine import IQN_PREFIX, MIB, OPEN_TARGET
from harness import Lun
from targetcli_shell import SITE, Shell, plugin_installed

THIN, SNAPSHOT, ERA, CLONE = (
    f"/backstores/user:{subtype}" for subtype in ("thin", "snapshot", "era", "clone")
)


@pytest.fixture(autouse=True)
def plugin(guest):
    with plugin_installed(guest):
        yield


def write(guest, device, text, offset=0):
    guest.run(f"printf {text} | dd of={device} bs=1 seek={offset} conv=notrunc,fsync status=none")


def start_of(guest, name):
    return guest.run(f"lunmap copy @{name} /srv/peek; head -c 3 /srv/peek; rm /srv/peek")


def make_pool_and_lun(guest, shell):
    assert shell.summary("/pools") == "Pools: 0"
    assert "absolute" in shell.fails("/pools create tank tank.img 16M")
    assert "cannot read the character 'ö'" in shell.fails("/pools create t size=16M data=/srv/pö")
    assert guest.run("ls /srv") == ""
    assert shell("/pools create tank /srv/tank.img 16M") == "Created pool tank of 16.0MiB."

    assert "there is no pool 'tonk'" in shell.fails(f"{THIN} create vm1 1G tonk/vm1")
    assert "give a size" in shell.fails(f"{THIN} create vm1 tank/vm1")
    assert "no option 'orign'" in shell.fails(f"{THIN} create vm1 1G tank/vm1;orign=/srv/a")
    assert "512 or 4096" in shell.fails(f"{THIN} create a 1G tank/a control=hw_block_size=100")
    assert "of 32.0MiB" in shell(f"{THIN} create vm1 32M tank/vm1")
    assert "'vm1' already" in shell.fails(f"{THIN} create vm1 1G tank/other")
    assert [each["name"] for each in guest.lunmap_json("volume list")["volumes"]] == ["tank/vm1"]

    lun = Lun(guest, "vm1")
    shell(f"/iscsi create {lun.iqn}")
    shell(f"/iscsi/{lun.iqn}/tpg1/luns create {THIN}/vm1")
    shell(f"/iscsi/{lun.iqn}/tpg1 set attribute {OPEN_TARGET}")
    return lun


def use_volumes(guest, shell, lun):
    disk = lun.login()
    assert guest.run(f"blockdev --getioopt {disk}") == str(MIB)
    write(guest, disk, "old")
    assert shell.summary(f"{THIN}/vm1") == "tank/vm1 (32.0MiB) activated, 64.0KiB mapped"
    assert shell(f"{THIN}/vm1 snapshot monday") == "Created snapshot tank/monday of tank/vm1."
    assert shell.summary("/pools/tank/monday") == "32.0MiB, 64.0KiB mapped, snapshot of vm1"
    assert "from era" in shell(f"{THIN}/vm1 track")
    era = re.search(r"Era (\d+)", shell(f"{THIN}/vm1 checkpoint"))[1]
    write(guest, disk, "new")
    write(guest, disk, "far", MIB)
    assert shell.summary("/pools/tank/vm1") == f"32.0MiB, 128.0KiB mapped, era {era}"
    assert shell(f"{THIN}/vm1 changed {era}") == f"0 65536\n{MIB} 65536"
    assert shell("/pools/tank/vm1 diff monday") == f"0 65536\n{MIB} 65536"
    assert "not a NUMBER" in shell.fails(f"{THIN}/vm1 changed monday")
    shell(f"{THIN}/vm1 untrack")

    assert "use force=true" in shell.fails(f"{THIN}/vm1 rollback monday")
    assert start_of(guest, "tank/vm1") == "new"
    shell(f"{THIN}/vm1 rollback monday force=true")
    assert start_of(guest, "tank/vm1") == "old"
    shell(f"{THIN}/vm1 resize 1.5G")
    assert "use force=true" in shell.fails(f"{THIN}/vm1 resize 24M")
    shell("/pools/tank/vm1 resize 24M force=true")
    assert guest.run(f"cat {lun.configfs}/attrib/dev_size") == str(24 * MIB)
    assert "exclusive: 0" in shell(f"{THIN}/vm1 details")

    assert "has no effect" in shell(
        f"{THIN} create monday 1M tank/monday;read_only control=hw_block_size=4096"
    )
    assert " ro deactivated" in shell.summary(f"{THIN}/monday")
    assert "in use" in shell.fails("/pools/tank delete monday")
    return disk


def fill_the_pool(guest, shell, disk):
    shell("/pools/tank set pool threshold=50 no_space=error")
    assert shell("/pools/tank get pool threshold").strip() == "threshold=50"
    assert re.fullmatch(r"64.0KiB of 16.0MiB used \(0%\), .* healthy", shell.summary("/pools/tank"))
    guest.attempt(f"dd if=/dev/urandom of={disk} bs=1M seek=1 count=20 oflag=direct")
    assert re.fullmatch(r"!.*\(100%\), .*, full", shell.summary("/pools/tank"))
    assert shell.summary("/pools") == "!Pools: 1, in trouble: 1"
    assert re.fullmatch("!.*, pool full", shell.summary(f"{THIN}/vm1"))
    assert shell("/pools/tank grow 64M") == "Pool tank has 64.0MiB."
    assert shell.summary("/pools/tank").endswith("healthy")
    assert "no errors" in shell("/pools/tank check")
    assert "Trimmed 48.0MiB" in shell("/pools/tank trim")
    assert "data: /srv/tank.img" in shell("/pools/tank details")


def follow_other_programs(guest, shell):
    guest.lunmap("pool create spare --data /srv/spare.img --size 16M")
    shell("/pools/spare create a 1M")
    guest.lunmap("export create spare/a --closed")
    for setting in ("data_pages_per_blk", "cmd_ring_size_mb"):
        values = guest.run(f"cat /sys/kernel/config/target/core/*/*/attrib/{setting}").split()
        assert values == [values[0]] * 3, "the plugin and `lunmap export` must tune alike"
    guest.lunmap("export delete spare/a")
    assert "use force=true" in shell.fails("/pools delete spare")
    assert "cannot read" in shell.fails("/pools/spare delete a'b")
    shell("/pools/spare delete a")
    shell("/pools delete spare")
    assert "No such path" in shell.fails("cd /pools/spare")


def use_classic_snapshots(guest, shell):
    guest.run("printf old >/srv/db.img; truncate -s 8M /srv/db.img")
    assert "/srv/none" in shell.fails(f"{ERA} create db db;origin=/srv/none")
    assert "of 8.0MiB" in shell(f"{ERA} create db db;origin=/srv/db.img")
    shell(f"{ERA}/db snapshot before /srv/before.cow 1M")
    shell(f"{SNAPSHOT} create s2 s2;origin=@db;store=/srv/s2.cow")
    assert "4.0MiB" in shell(f"{SNAPSHOT}/s2 grow 4M")
    guest.run("printf new | lunmap copy - @db")
    assert re.fullmatch(r"db \(8.0MiB\) deactivated, era \d+", shell.summary(f"{ERA}/db"))
    assert re.search(r"snapshot of db, store \d% full$", shell.summary(f"{SNAPSHOT}/s2"))

    assert shell.complete(f"{ERA}/db merge b") == f"{ERA}/db merge before "
    assert "in use" in shell.fails(f"{SNAPSHOT} merge s2")
    assert shell(f"{ERA}/db merge before").endswith("Merged before into db.")
    assert start_of(guest, "db") == "old"
    shell(f"{SNAPSHOT} delete s2")
    shell(f"{SNAPSHOT} destroy s2")
    assert guest.lunmap_json("snapshot list")["snapshots"] == []


def use_a_clone(guest, shell):
    guest.run("head -c 8M /dev/urandom >/srv/a:b.img; truncate -s 8M /srv/base.img")
    refusal = shell.fails(f"{CLONE} create vm2 vm2;source=/srv/base.img;dest=/srv/a:b.img")
    assert "holds data" in refusal and "the lunmap command with --force" in refusal
    shell(f"{CLONE} create vm2 vm2;source=/srv/a:b.img;dest=/srv/vm2.img;rate=1K")
    assert "hydrating" in shell.summary(f"{CLONE}/vm2")
    assert "paused" in shell(f"{CLONE}/vm2 pause")
    shell(f"{CLONE}/vm2 set hydration rate=4M hydrate_on_read=true")
    (clone,) = guest.lunmap_json("clone list")["clones"]
    assert (clone["state"], clone["rate"], clone["hydrate_on_read"]) == ("paused", 4 * MIB, True)
    assert "hydrating" in shell(f"{CLONE}/vm2 resume")
    shell(f"{CLONE}/vm2 wait")
    assert shell.summary(f"{CLONE}/vm2") == "vm2 (8.0MiB) deactivated, hydrated"
    guest.run("cmp /srv/a:b.img /srv/vm2.img")


def ask_for_help(shell):
    assert "- rollback snapshot [force]" in shell(f"{THIN}/vm1 help")
    assert "needs force=true" in shell("/pools/tank/vm1 help resize")
    text = shell(f"{THIN} help create")
    assert "create name [size] [cfgstring]" in text and "CFGSTRING FORMAT" in text
    assert "create name size cfgstring" in shell("/backstores/user:qcow help")

    for start, rest in [
        ("/pools/t", "ank/"),
        ("/pools/tank/vm1 rol", "lback "),
        (f"{THIN}/vm1 rollback m", "onday "),
        (f"{THIN}/vm1 rollback monday force=t", "rue "),
        (f"{THIN} create x tank/m", "onday "),
        (f"{THIN} delete m", "onday "),
        ("/pools create x /srv/db", ".img "),
        ("/pools/tank create x 1G @tank/m", "onday "),
        ("/pools/tank set pool thr", "eshold="),
    ]:
        assert shell.complete(start) == start + rest
    assert shell.choices("/pools/tank delete ") == ["monday", "vm1", "name="]


def outlive_the_daemon(guest, stack, shell):
    guest.run("kill -STOP $(</run/tcmu-runner.pid)")
    hung = shell("ls / 3")
    guest.run("kill -CONT $(</run/tcmu-runner.pid)")
    assert "does not answer" in hung and IQN_PREFIX in hung

    stack.stop()
    assert shell.summary("/pools").startswith("!tcmu-runner does not serve")
    assert shell.summary(f"{THIN}/vm1").startswith("!tank/vm1 (24.0MiB) activated, tcmu-runner")
    assert "lunmap doctor" in shell.fails(f"{THIN}/vm1 snapshot tuesday")
    shell("refresh")
    assert "user:" not in shell("ls /backstores 1")

    guest.run("mv /srv/db.img /srv/away.img")
    stack.start()
    shell("refresh")
    assert re.fullmatch("!db .* unavailable: .*db.img.*", shell.summary(f"{ERA}/db"))
    shell(f"{THIN}/vm1 snapshot tuesday")


def test_a_day_in_the_interactive_shell(guest, stack):
    stack.start()
    with Shell(guest) as shell:
        assert "lunmap" not in shell.greeting
        lun = make_pool_and_lun(guest, shell)
        disk = use_volumes(guest, shell, lun)
        fill_the_pool(guest, shell, disk)
        lun.logout()
        follow_other_programs(guest, shell)
        use_classic_snapshots(guest, shell)
        use_a_clone(guest, shell)
        ask_for_help(shell)
        outlive_the_daemon(guest, stack, shell)

    saved = json.loads(guest.get("/etc/rtslib-fb-target/saveconfig.json"))["storage_objects"]
    assert {each["config"]: (each["size"], each["hw_max_sectors"]) for each in saved} == {
        "thin/tank/vm1": (24 * MIB, 2048),
        "thin/tank/monday;read_only": (32 * MIB, 256),
        "era/db": (8 * MIB, 2048),
        "clone/vm2": (8 * MIB, 2048),
    }


@pytest.mark.parametrize(
    ("damage", "warning"),
    [
        ("echo 'import missing' >>__init__.py", "lunmap-targetcli.pth"),
        ("echo 'from targetcli.ui_node import Renamed' >>node.py", "only stock commands"),
        ("echo 'del Session.of' >>session.py", "only stock commands"),
    ],
    ids=["at start", "on import", "on refresh"],
)
def test_a_plugin_that_fails_leaves_stock_targetcli(guest, stack, damage, warning):
    guest.run(f"cd {SITE}/lunmap_targetcli; {damage}; stack start")
    guest.lunmap("pool create tank --data /srv/tank.img --size 16M")
    result = guest.start(f"targetcli {THIN} create vm1 8M tank/vm1").wait()
    assert f"Created user-backed storage object vm1 size {8 * MIB}." in result.stdout
    assert warning in result.stderr


def test_other_programs_and_the_off_switch_get_no_plugin(guest, stack):
    guest.run("""python3 -c 'import sys; assert "lunmap_targetcli" not in sys.modules'""")
    listing = stack.targetcli("ls / 1")
    assert "backstores" in listing and "pools" not in listing
