"""A pool moves between lunmap and the kernel's dm-thin, judged by thin-provisioning-tools."""

import hashlib
import random
from xml.etree import ElementTree

import pytest
from harness import KIB, MIB

BLOCK = 64 * KIB
POOL_BYTES = 128 * MIB
VOLUME_BYTES = 32 * MIB
DATA, METADATA = "/srv/tank.img", "/srv/tank.img.meta"


class Volumes:
    """What each volume should hold, beside the means to change and check it from either side."""

    def __init__(self, guest):
        self.guest = guest
        self.content = {}
        self.random = random.Random(7)

    def write(self, name, disk, offset, length):
        data = self.random.randbytes(length)
        self.content.setdefault(name, bytearray(VOLUME_BYTES))[offset : offset + length] = data
        self.guest.run(f"dd of={disk} bs={length} seek={offset}B oflag=direct conv=fsync", data)

    def discard(self, name, disk, offset, length):
        self.content[name][offset : offset + length] = bytes(length)
        self.guest.run(f"blkdiscard -f -o {offset} -l {length} {disk}")

    def churn(self, name, disk):
        """Partial blocks, whole blocks, a run across several, and a discard."""
        for length in 512, 4 * KIB, BLOCK, 3 * MIB + 512:
            self.write(name, disk, self.random.randrange(0, 8 * MIB, 512), length)
        self.discard(name, disk, self.random.randrange(0, 8 * MIB, BLOCK), 5 * BLOCK)

    def snapshot(self, origin, name):
        self.content[name] = self.content[origin].copy()

    def check(self, name, read_command):
        digest = hashlib.md5(self.content[name]).hexdigest()
        assert self.guest.run(f"{read_command} | md5sum").split()[0] == digest, name


@pytest.fixture
def volumes(guest):
    return Volumes(guest)


def thin_ids(guest):
    return {row["name"]: row["thin_id"] for row in guest.lunmap_json("volume list")["volumes"]}


def kernel_pool(kernel, metadata=METADATA, data=DATA):
    devices = f"{kernel.loop(metadata)} {kernel.loop(data)}"
    kernel.create("pool", f"0 {POOL_BYTES // 512} thin-pool {devices} {BLOCK // 512} 0")


def kernel_thin(kernel, thin_id):
    return kernel.create(
        f"thin{thin_id}", f"0 {VOLUME_BYTES // 512} thin /dev/mapper/pool {thin_id}"
    )


def kernel_snapshot(kernel, origin_id, new_id):
    kernel.guest.run(f"dmsetup suspend thin{origin_id}")
    kernel.message("pool", f"create_snap {new_id} {origin_id}")
    kernel.guest.run(f"dmsetup resume thin{origin_id}")
    return kernel_thin(kernel, new_id)


def check_metadata(guest):
    guest.run(f"thin_check {METADATA}; lunmap pool check tank")


def write_with_lunmap(guest, stack, volumes):
    """Leaves tank/a and its snapshot tank/b, each changed since, and the pool closed."""
    guest.lunmap(f"pool create tank --data {DATA} --size {POOL_BYTES}")
    disk = stack.export("thin", "tank/a", VOLUME_BYTES).attach()
    # More mappings than one btree node holds.
    volumes.write("tank/a", disk, 4 * MIB, 20 * MIB)
    guest.lunmap("volume snapshot tank/a b")
    volumes.snapshot("tank/a", "tank/b")
    volumes.churn("tank/a", disk)
    volumes.write("tank/a", disk, 28 * MIB, BLOCK)
    disk = stack.export("thin", "tank/b", VOLUME_BYTES).attach()
    volumes.churn("tank/b", disk)
    volumes.write("tank/b", disk, 30 * MIB, BLOCK)
    guest.run("stack clear; stack stop")


def test_a_pool_goes_to_the_kernel_and_back_twice(guest, stack, kernel, volumes):
    write_with_lunmap(guest, stack, volumes)
    check_metadata(guest)
    ids = thin_ids(guest)
    used = guest.pool_used("tank")

    kernel_pool(kernel)
    assert kernel.status("pool")[2] == f"{used // BLOCK}/{POOL_BYTES // BLOCK}"
    disks = {name: kernel_thin(kernel, thin_id) for name, thin_id in ids.items()}
    for name, disk in disks.items():
        volumes.check(name, f"cat {disk}")
    volumes.churn("tank/a", disks["tank/a"])
    ids["c"] = 77
    disks["c"] = kernel_snapshot(kernel, ids["tank/a"], ids["c"])
    volumes.snapshot("tank/a", "c")
    for name, disk in disks.items():
        volumes.churn(name, disk)
    kernel.release()
    check_metadata(guest)

    guest.lunmap(f"dm create c --table '0 {VOLUME_BYTES // 512} thin @tank {ids['c']}'")
    for name in ids:
        volumes.check(name, f"lunmap copy @{name} -")
    volumes.churn("c", stack.export("table", "c", VOLUME_BYTES).attach())
    guest.run("stack clear; stack stop")
    check_metadata(guest)

    kernel_pool(kernel)
    for name, thin_id in ids.items():
        volumes.check(name, f"cat {kernel_thin(kernel, thin_id)}")


def test_volume_diff_and_list_agree_with_thin_delta_and_thin_ls(guest, stack, volumes):
    write_with_lunmap(guest, stack, volumes)
    ids = thin_ids(guest)

    delta = guest.run(f"thin_delta --snap1 {ids['tank/a']} --snap2 {ids['tank/b']} {METADATA}")
    runs = [run for run in ElementTree.fromstring(delta).find("diff") if run.tag != "same"]
    theirs = {int(run.get("begin")) + n for run in runs for n in range(int(run.get("length")))}
    ranges = [
        map(int, line.split()) for line in guest.lunmap("volume diff tank/a tank/b").split("\n")
    ]
    ours = {
        offset // BLOCK for start, size in ranges for offset in range(start, start + size, BLOCK)
    }
    assert {run.tag for run in runs} == {"different", "left_only", "right_only"}
    assert ours == theirs

    fields = "DEV,MAPPED_BYTES,EXCLUSIVE_BYTES,SHARED_BYTES"
    listing = guest.run(f"thin_ls --no-headers -o {fields} {METADATA}").splitlines()
    theirs = sorted(tuple(map(int, line.split())) for line in listing)
    stack.export("thin", "tank/a", VOLUME_BYTES)
    rows = guest.lunmap_json("volume list")["volumes"]
    assert sorted((v["thin_id"], v["mapped"], v["exclusive"], v["shared"]) for v in rows) == theirs
    assert all(exclusive and shared for _, _, exclusive, shared in theirs)


def refusal(guest, command):
    result = guest.attempt(command)
    assert result.status == 1
    assert result.stderr.count("\n") == 1
    return result.stderr


def test_a_pool_on_files_that_the_kernel_uses_is_refused(guest, kernel):
    guest.lunmap(f"pool create tank --data {DATA} --size {POOL_BYTES}")
    guest.lunmap(f"volume create tank/a {VOLUME_BYTES}")
    kernel_pool(kernel)
    before = guest.run(f"md5sum {METADATA}")

    line = refusal(guest, "lunmap volume create tank/b 1M")
    assert DATA in line and "in use" in line
    assert guest.run(f"md5sum {METADATA}") == before

    kernel.release()
    guest.lunmap("volume create tank/b 1M")


def test_whichever_side_opens_a_pool_on_disks_second_is_refused(guest, stack, kernel):
    data, metadata = kernel.loop(DATA, POOL_BYTES), kernel.loop(METADATA, "8M")
    table = f"0 {POOL_BYTES // 512} thin-pool {metadata} {data} {BLOCK // 512} 0"
    guest.lunmap(f"pool create tank --data {data} --metadata {metadata}")
    stack.export("thin", "tank/a", VOLUME_BYTES).attach()
    assert "busy" in guest.attempt("dmsetup create pool", table).stderr

    guest.run("stack clear; stack stop")
    kernel.create("pool", table)
    line = refusal(guest, "lunmap volume create tank/b 1M")
    assert (data in line or metadata in line) and "in use" in line


@pytest.mark.parametrize("sector_size", [512, 4096])
def test_a_pool_lives_on_one_disk(guest, stack, kernel, volumes, sector_size):
    backing = kernel.loop("/srv/disk.img", "256M", sector_size)
    guest.lunmap(f"pool create tank --data {backing}")
    disk = stack.export("thin", "tank/a", VOLUME_BYTES).attach()
    volumes.churn("tank/a", disk)
    guest.lunmap("volume snapshot tank/a b")
    volumes.snapshot("tank/a", "tank/b")
    volumes.churn("tank/a", disk)
    stack.restart()
    volumes.check("tank/a", f"dd if={disk} bs=1M iflag=direct")

    guest.run("stack clear; stack stop; lunmap pool check tank")
    volumes.check("tank/b", "lunmap copy @tank/b -")
    assert backing in refusal(guest, f"lunmap pool create other --data {backing}")


def test_a_disk_with_a_file_system_is_refused_and_unharmed(guest, kernel):
    disk = kernel.loop("/srv/disk.img", "32M")
    before = guest.run(f"mkfs.ext4 -q {disk}; md5sum /srv/disk.img")
    assert "ext4" in refusal(guest, f"lunmap pool create tank --data {disk}")

    guest.run(f"mkdir /mnt/disk; mount -o ro {disk} /mnt/disk")
    assert "in use" in refusal(guest, f"lunmap pool create tank --data {disk} --force")
    assert guest.run("md5sum /srv/disk.img") == before
