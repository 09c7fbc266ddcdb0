"""The guides, run as they are written, with one guest as both storage host and client."""

import json

import pytest
from guest.machine import GIB, IQN_PREFIX, MIB
from guide import DOCS, Guide
from targetcli_shell import plugin_installed

CLIENT = {f"{IQN_PREFIX}:client": f"{IQN_PREFIX}:guest"}
HOST = {"192.0.2.10": "127.0.0.1"}
SESSION_DISK = "/sys/class/iscsi_session/*/device/target*/*/block/*"


@pytest.fixture
def client(guest):
    """tcmu-runner and iscsid run, as their units would have seen to."""
    guest.run("lunmap init; stack start; stack initiator")
    yield
    if guest.alive:
        guest.run("rm -rf /etc/iscsi/{nodes,send_targets}/* /dev/disk/by-path")


def await_disk(guest):
    guest.wait_until(f"for disk in {SESSION_DISK}; do : </dev/${{disk##*/}}; done")
    return "/dev/" + guest.run(f"echo {SESSION_DISK}").rpartition("/")[2]


def link_like_udev(guest, target):
    link = f"/dev/disk/by-path/ip-127.0.0.1:3260-iscsi-{target}-lun-0"
    guest.run(f"mkdir -p /dev/disk/by-path; ln -sf {await_disk(guest)} {link}")
    return link


def scribble(guest, device):
    """Changes the start of a device, and returns a file with all that it then holds."""
    guest.run(
        f"head -c 128K /dev/urandom | lunmap copy - @{device}; "
        f"rm -f /srv/expected; lunmap copy @{device} /srv/expected"
    )
    return "/srv/expected"


def assert_holds(guest, device, image):
    guest.run(f"lunmap copy @{device} - | cmp - {image}")


def volumes(guest):
    return {volume["name"]: volume for volume in guest.lunmap_json("volume list")["volumes"]}


def test_every_guide_has_a_test():
    pages = {page.stem.replace("-", "_") for page in (DOCS / "guides").glob("*.md")}
    assert pages and {f"test_{page}" for page in pages} <= set(globals())


def test_getting_started(guest, kernel, client):
    replace = {"/dev/sdb": kernel.loop("/srv/sdb", "1G"), "10G": "64M", **HOST, **CLIENT}
    with Guide(guest, "guides/getting-started.md", replace) as guide:
        for heading in ("Make a volume", "Export it", "Log in"):
            guide.run(heading)
        disk = link_like_udev(guest, f"{IQN_PREFIX}:web")
        guide.run("Mount it")
        assert "monday" in guide.run("Take a snapshot")
        guide.run("Roll back")

        guide.run("Log in")
        link_like_udev(guest, f"{IQN_PREFIX}:web")
        assert guest.run(f"mount {disk} /mnt/vm1; cat /mnt/vm1/greeting") == "hello"


def test_backup(guest, client):
    guest.run(
        "mkdir /srv/backup; head -c 4M /dev/urandom >/srv/sdc; "
        "lunmap pool create tank --data /srv/tank.img --size 64M; "
        "lunmap volume create tank/vm1 4M; lunmap copy /srv/sdc @tank/vm1"
    )
    replace = {"/backup/": "/srv/backup/", "/dev/sdc": "/srv/sdc", "10G": "4M"}
    with Guide(guest, "guides/backup.md", replace) as guide:
        for heading, device, image in [
            ("A thin volume", "tank/vm1", "/srv/backup/vm1.img"),
            ("Any disk, by its changes", "db", "/srv/backup/db.img"),
        ]:
            guide.run(heading, 0)
            # Only a copy that leaves the unchanged blocks alone keeps this mark.
            mark = "printf mark | dd bs=1 seek=2M conv=notrunc status=none of="
            guest.run(f"cmp /srv/sdc {image}; {mark}{image}")
            for _ in range(2):
                expected = scribble(guest, device)
                guide.run(heading, 1)
                guest.run(f"{mark}{expected}; cmp {expected} {image}")
        assert set(volumes(guest)) == {"tank/vm1", "tank/vm1-saved"}

        guide.run("Any disk, at one instant")
        guide.run("Undo an upgrade", 0)
        scribble(guest, "db")
        guide.run("Undo an upgrade", 1)
        assert_holds(guest, "db", "/srv/backup/db-full.img")

        guide.run("Restore")
        assert_holds(guest, "tank/restored", "/srv/backup/vm1.img")
        guide.run("The catalogue")
        assert "tank/restored" in json.dumps(json.loads(guest.get("/srv/backup/lunmap.json")))


def test_migration(guest, client):
    guest.run(
        "head -c 1M /dev/urandom >/srv/vm1.raw; truncate -s 4M /srv/vm1.raw; "
        "head -c 8M /dev/urandom >/srv/old; "
        "for pool in tank fast; do lunmap pool create $pool --data /srv/$pool --size 64M; done"
    )
    sizes = {"100G": "8M", "10G": "4M", "100M": "1K"}
    replace = {"/dev/sdb": "/srv/old", "192.0.2.20": "127.0.0.1", **sizes, **CLIENT}
    with Guide(guest, "guides/migration.md", replace) as guide:
        guide.run("From an image")
        assert_holds(guest, "tank/vm1", "/srv/vm1.raw")
        assert volumes(guest)["tank/vm1"]["mapped"] == MIB

        guide.run("From another host")
        disk = guest.run(f"stack login {guest.lunmap_json('export show vm2')['target']}")
        guest.run(f"cmp {disk} /srv/old; printf new | dd of={disk} conv=fsync")
        assert "hydrating" in guide.run("Finish the move")
        guest.run(f"cmp -i 3 {disk} /srv/old; truncate -s 0 /srv/old")
        assert guest.run("lunmap copy @vm2 /srv/new; head -c 3 /srv/new") == "new"
        guest.lunmap("volume snapshot tank/vm2 arrived")
        assert_holds(guest, "tank/arrived", disk)

        guide.run("Between pools", 0)
        expected = scribble(guest, "tank/vm1")
        guide.run("Between pools", 1)
        guide.run("Out of lunmap")
        guest.run(f"cmp {expected} /srv/out.raw")


def test_full_pool(guest, stack):
    guest.lunmap("pool create tank --data /srv/tank.img --size 16M")
    guest.lunmap("pool set tank --no-space error")
    disk = stack.export("thin", "tank/vm1", "64M").attach()
    guest.run(
        f"mkfs.ext4 -q -O ^has_journal {disk}; mkdir /mnt/vm1; mount {disk} /mnt/vm1; "
        "head -c 4M /dev/urandom | tee /srv/kept >/mnt/vm1/kept; sync; "
        "lunmap volume snapshot tank/vm1 monday"
    )
    fill = "dd if=/dev/urandom of=/mnt/vm1/big bs=1M count=14 oflag=direct conv=fsync"
    assert guest.attempt(fill).status != 0
    assert "Space allocation failed write protect" in guest.run("dmesg")

    replace = {"200G": "32M", "500G": "64M", "size 1G": "size 16M"}
    with Guide(guest, "guides/full-pool.md", replace) as guide:
        guide.run("Recognise it")
        guide.run("Grow the pool")
        guest.run(f"{fill}; rm /mnt/vm1/big; sync")
        assert guest.pool_used("tank") > 18 * MIB
        guide.run("Free space")
        guest.wait_until(lambda: guest.pool_used("tank") < 8 * MIB)

        guide.run("Prevent it")
        guest.run(fill.replace("count=14", "count=30"))
        assert guest.lunmap_json("pool show tank")["size"] == 64 * MIB
        assert "overcommit" in guest.attempt("lunmap volume create tank/more 129M").stderr
        guest.run("echo 1 >/proc/sys/vm/drop_caches; cmp /srv/kept /mnt/vm1/kept")


def test_initiators(guest, client):
    guest.run(
        "lunmap pool create tank --data /srv/tank.img --size 64M; "
        "lunmap volume create tank/vm1 10G; (umask 077; printf twelve-or-more >/srv/secret)"
    )
    replace = {"/root/secret": "/srv/secret", **HOST, **CLIENT}
    with Guide(guest, "guides/initiators.md", replace) as guide:
        guide.run("Log in with CHAP")
        disk = await_disk(guest)
        guide.run("Grow a disk")
        assert guest.run(f"blockdev --getsize64 {disk}") == str(20 * GIB)
        guest.run(f"stack logout {IQN_PREFIX}:chap")
        printed = guide.run("QEMU")
        assert "Vendor:LUNMAP" in printed and "virtual size: 20 GiB" in printed


def test_the_page_on_targetcli(guest, client):
    with plugin_installed(guest), Guide(guest, "targetcli.md", CLIENT) as guide:
        guide.run("A first LUN")
    disk = guest.run(f"stack login {IQN_PREFIX}:vm1")
    assert guest.run(f"blockdev --getsize64 {disk}") == str(10 * GIB)
    assert b"thin/tank/vm1" in guest.get("/etc/rtslib-fb-target/saveconfig.json")
