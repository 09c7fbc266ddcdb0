"""Thin LUNs as people use them: targetcli, open-iscsi and file systems."""

import pytest
from harness import GIB, KIB, MIB

FILES = "/mnt/vm1/files"
KEEP_WRITING = """
    for ((n = 0; ; n++)); do
        head -c 200k /dev/urandom | dd of=/mnt/vm1/busy$((n % 20)) conv=fsync status=none
        echo $n >/run/written
    done
"""


@pytest.fixture(autouse=True)
def pool(guest):
    guest.lunmap("pool create tank --data /srv/tank.img --size 2G")


def mount(guest, disk, name):
    guest.run(f"mkdir -p /mnt/{name}; mount {disk} /mnt/{name}")


def write_files(guest):
    guest.run(f"""
        mkdir {FILES}; cd {FILES}
        head -c 8M /dev/urandom | split -b 300k
        md5sum * >/run/files.md5; sync -f .
    """)


def check_files(guest, name):
    guest.run(f"cd /mnt/{name}/files; md5sum --quiet -c /run/files.md5")


def backing_bytes(guest):
    return int(guest.run("stat -c %b /srv/tank.img")) * 512


def test_a_lun_made_in_targetcli_is_snapshotted_trimmed_and_restored(guest, stack):
    lun = stack.export_with_targetcli("thin", "vm1", "1G", "tank/vm1")
    disk = lun.login()
    guest.run(f"mkfs.ext4 -q {disk}")
    mount(guest, disk, "vm1")
    write_files(guest)

    writer = guest.start(KEEP_WRITING)
    guest.wait_until("test -s /run/written")
    guest.lunmap("volume snapshot tank/vm1 live")
    assert writer.running
    writer.stop()

    snapshot = stack.export_with_targetcli("thin", "live", "1G", "tank/live")
    snapshot_disk = snapshot.login()
    mount(guest, snapshot_disk, "live")
    check_files(guest, "live")
    guest.run(f"umount /mnt/live; e2fsck -fn {snapshot_disk}")
    snapshot.logout()
    stack.targetcli(f"/iscsi delete {snapshot.iqn}", "/backstores/user:thin delete live")
    guest.lunmap("volume delete tank/live")

    guest.run("head -c 32M /dev/zero | tr '\\0' x >/mnt/vm1/big; sync -f /mnt/vm1")
    used = guest.pool_used("tank")
    guest.run("rm /mnt/vm1/big; sync -f /mnt/vm1; fstrim /mnt/vm1")
    assert guest.pool_used("tank") <= used - 31 * MIB

    identity = guest.run(f"umount /mnt/vm1; sg_vpd -p di {disk}")
    lun.logout()
    guest.run("targetctl save; targetctl clear; stack stop; stack start; targetctl restore")
    disk = lun.login()
    assert guest.run(f"e2fsck -fn {disk} >&2; sg_vpd -p di {disk}") == identity
    mount(guest, disk, "vm1")
    check_files(guest, "vm1")
    guest.lunmap("pool check tank")


def test_targetcli_says_why_a_cfgstring_is_wrong_and_nothing_is_made(guest, stack):
    cfgstrings = ["vm1", "tank/-vm1", "tank/vm1;colour=red", "nowhere/vm1"]
    output = stack.targetcli(
        *(f"/backstores/user:thin create bad 1G {cfgstring}" for cfgstring in cfgstrings),
        check=False,
    )
    assert output.count("cfgstring invalid: ") == 3, output
    assert "colour" in output
    # Anyone may ask about syntax, so only the log says which pools do not exist.
    assert "creation failed" in output
    assert "nowhere" in guest.run("cat /var/log/tcmu-runner.log")
    assert guest.lunmap_json("volume list")["volumes"] == []


@pytest.mark.parametrize(
    ("mkfs", "grow", "fsck"),
    [
        ("mkfs.ext4 -q", "resize2fs", "e2fsck -fn"),
        ("mkfs.xfs -q", "xfs_growfs", "xfs_repair -n"),
    ],
    ids=["ext4", "xfs"],
)
def test_a_file_system_mounts_trims_and_grows_with_defaults(guest, stack, mkfs, grow, fsck):
    disk = stack.export("thin", "tank/vm1", "1G").login()
    guest.run(f"{mkfs} {disk}")
    mount(guest, disk, "vm1")
    write_files(guest)

    guest.run("head -c 32M /dev/zero | tr '\\0' x >/mnt/vm1/big; sync -f /mnt/vm1")
    used, backing = guest.pool_used("tank"), backing_bytes(guest)
    guest.run("rm /mnt/vm1/big; sync -f /mnt/vm1")
    # XFS frees a deleted file's blocks in the background.
    guest.wait_until(
        lambda: guest.run("fstrim /mnt/vm1") or guest.pool_used("tank") <= used - 30 * MIB
    )
    guest.wait_until(lambda: backing_bytes(guest) <= backing - 30 * MIB, timeout=60)

    guest.lunmap("volume resize tank/vm1 3G")
    guest.run(f"echo 1 >/sys/block/{disk.removeprefix('/dev/')}/device/rescan; {grow} {disk}")
    assert int(guest.run("df -B1 --output=size /mnt/vm1 | tail -n 1")) > 2.8 * GIB
    guest.run(f"umount /mnt/vm1; {fsck} {disk}")
    mount(guest, disk, "vm1")
    check_files(guest, "vm1")


@pytest.mark.parametrize(
    ("offset", "length", "blocks_freed"),
    [(65 * KIB, 512, 0), (60 * KIB, 8 * KIB, 0), (64 * KIB, 64 * KIB, 1), (512, 256 * KIB, 3)],
)
def test_unmap_frees_whole_blocks_and_zeroes_edges(guest, stack, offset, length, blocks_freed):
    disk = stack.export("thin", "tank/vm1", MIB).attach()
    content = bytearray(b"x" * MIB)
    guest.run(f"dd of={disk} bs=1M oflag=direct", bytes(content))

    guest.run(f"sg_unmap --force --lba={offset // 512} --num={length // 512} {disk}")
    content[offset : offset + length] = bytes(length)
    assert guest.start(f"dd if={disk} bs=1M iflag=direct").wait().data == content
    assert guest.pool_used("tank") == MIB - blocks_freed * 64 * KIB
