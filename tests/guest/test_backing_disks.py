"""Block devices, and file systems on them, as backing devices."""

import random
import struct

import pytest
from harness import KIB, MIB

# Neither end of the device, nor the end of the data, falls on a 4 KiB boundary.
START = 3 * 512
DATA = random.Random(1).randbytes(40 * KIB) + bytes(MIB) + b"end" * 999


def write_through_lunmap(guest, backing, environment=""):
    """Returns what the backing device should hold, if it was full of ones."""
    guest.put("/srv/data", DATA)
    guest.run(
        f"{environment} lunmap dm create d --table '0 4001 linear {backing} {START // 512}';"
        "lunmap copy /srv/data @d; lunmap copy @d /srv/back"
    )
    assert guest.get("/srv/back")[: len(DATA)] == DATA
    return (b"\xff" * START + DATA).ljust(4 * MIB, b"\xff")


@pytest.mark.parametrize("driver", ["uring", "threads"])
def test_a_disk_with_4k_sectors_takes_512_byte_writes(guest, kernel, driver):
    guest.put("/srv/disk", b"\xff" * 4 * MIB)
    disk = kernel.loop("/srv/disk", sector_size=4096)

    expected = write_through_lunmap(guest, disk, f"export LUNMAP_IO={driver};")

    assert guest.get("/srv/disk") == expected
    assert int(guest.run("stat -c %b /srv/disk")) * 512 < 3.5 * MIB


@pytest.mark.parametrize("mount", ["mkfs.ext4 -q {0}; mount {0}", "mount -t ramfs none"])
def test_files_work_on_4k_sectors_and_without_direct_io(guest, kernel, mount):
    disk = kernel.loop("/srv/disk", size="32M", sector_size=4096)
    guest.run(f"mkdir /mnt/fs; {mount.format(disk)} /mnt/fs")
    guest.put("/mnt/fs/file", b"\xff" * 4 * MIB)

    expected = write_through_lunmap(guest, "/mnt/fs/file")

    assert guest.get("/mnt/fs/file") == expected


def test_a_full_file_system_is_out_of_space(guest):
    guest.run("mkdir /mnt/fs; mount -t tmpfs -o size=1M none /mnt/fs; truncate -s 8M /mnt/fs/file")
    failure = guest.attempt("head -c 4M /dev/urandom | lunmap copy - /mnt/fs/file")
    assert "No space left" in failure.stderr


def test_what_the_kernel_uses_is_refused_by_name(guest, kernel):
    def refusal(path):
        failure = guest.attempt(f"lunmap disk add d {path}")
        assert failure.status == 1
        return failure.stderr

    disk = kernel.loop("/srv/disk", size="32M")
    assert f"in use by {disk}" in refusal("/srv/disk")

    mapped = kernel.create("upper", f"0 65536 linear {disk} 0")
    assert "in use by the kernel's device upper" in refusal(disk)

    guest.run(f"mkfs.ext4 -q {mapped}; mkdir /mnt/fs; mount {mapped} /mnt/fs")
    assert "in use by the file system mounted on /mnt/fs" in refusal(mapped)


def assert_tells_apart(guest, disk, other, kind):
    """The path stays, as a name in /dev does when disks are found in another order."""
    guest.run(f"echo mine >{disk}; ln -sfn {disk} /srv/path; lunmap disk add d /srv/path")
    refusal = guest.attempt(f"ln -sfn {other} /srv/path; lunmap copy @d /srv/back").stderr
    assert f"/srv/path is another disk than it was ({kind}:" in refusal
    guest.run(f"ln -sfn {disk} /srv/path; lunmap copy @d /srv/back; lunmap disk remove d")
    assert guest.run("head -n 1 /srv/back") == "mine"


def test_disks_are_known_by_wwid_and_partitions_by_uuid(guest):
    guest.run("modprobe sd_mod; modprobe scsi_debug dev_size_mb=1 max_luns=2")
    try:
        guest.wait_until("test $(ls /dev/sd? | wc -l) = 2")
        assert_tells_apart(guest, *guest.run("ls /dev/sd?").split(), "wwid")
    finally:
        guest.wait_until("modprobe -r scsi_debug")

    # A DOS partition's UUID is its disk's signature and its number.
    entries = b"".join(struct.pack("<4xB3xII", 0x83, start, 1024) for start in (1024, 2048))
    table = bytes(440) + b"disk\0\0" + entries.ljust(64, b"\0") + b"\x55\xaa"
    guest.put("/srv/disk", table.ljust(2 * MIB, b"\0"))
    disk = guest.run("losetup -Pf --show /srv/disk")
    assert_tells_apart(guest, f"{disk}p1", f"{disk}p2", "partuuid")
