"""The SCSI disk as initiators see it through real LIO."""

import json
import random
import re
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from guest.machine import GIB, KIB, MIB, TIB
from initiator import GOOD, Initiator, cdb16

KERNEL_TIMEOUT = 30
MISCOMPARE = "E/1D/00"


@pytest.fixture
def pool(guest):
    guest.lunmap("pool create tank --data /srv/tank.img --size 1G")


pytestmark = pytest.mark.usefixtures("pool")


def block(number: int) -> bytes:
    return number.to_bytes(512, "big")


def qemu(*command) -> str:
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stderr == ""
    return result.stdout


def test_sg3_utils_decode_every_reply(guest, stack):
    disk = stack.export("thin", "tank/vm", "1G").attach()
    guest.run(f"dd if=/dev/urandom of={disk} bs=1M count=2 oflag=direct status=none")
    tools = (
        "sg_inq -d; sg_vpd -a; sg_logs -aa; sg_modes -aa; sg_modes -6 -a; sg_opcodes -mR; "
        "sg_opcodes -o 0x9e,0x12; sg_get_lba_status -m 64; sg_readcap -l; sg_copy_results -p; "
        "sg_requests -d; sg_reassign -g"
    )
    result = guest.attempt("; ".join(f"{tool} {disk}" for tool in tools.split("; ")))

    assert result.status == 0, result.stderr
    assert not re.search(r"(?i)unable|too short|bad |invalid|unexpected|warn", result.stdout)
    assert not re.search(r"(?i)error|fail|short|bad |invalid|warn|resid", result.stderr)
    for pattern in (
        r"SBC-3",
        r"Optimal unmap granularity: 128 blocks",
        r"Provisioning type: 2 \(thin provisioned\)",
        r"Maximum segment descriptor count: 8",
        r"Used LBA mapping threshold resource count: 2\n",
        r"DpoFua=1",
        r"Compare and write",
        r"LBA: 0x0+ +blocks: +4096 +mapped",
        r"LBA: 0x0+1000 +blocks: +2093056 +deallocated",
        r"lbpme=1, lbprz=1",
    ):
        assert re.search(pattern, result.stdout)


def test_linux_uses_large_requests_flushes_and_discards_by_default(guest, stack):
    disk = stack.export("thin", "tank/vm", "1G", control="hw_max_sectors=128").attach()
    files = "max_sectors_kb write_cache fua discard_granularity"
    settings = guest.run(f"cd /sys/block/{disk.removeprefix('/dev/')}/queue; cat {files}")
    assert settings.splitlines() == ["1024", "write back", "1", "65536"]


def test_file_system_works_on_4096_byte_blocks(guest, stack):
    disk = stack.export("thin", "tank/vm", "256M", control="hw_block_size=4096").login()
    assert guest.run(f"blockdev --getss --getsize64 {disk}").split() == ["4096", str(256 * MIB)]
    guest.run(
        f"mkfs.ext4 -q {disk}; mkdir /mnt/vm; mount {disk} /mnt/vm; "
        "head -c 3M /dev/urandom | tee /srv/file >/mnt/vm/file; umount /mnt/vm; "
        f"fsck.ext4 -fn {disk}; mount {disk} /mnt/vm; cmp /srv/file /mnt/vm/file"
    )


def test_identity_lasts_and_differs_for_a_snapshot(guest, stack):
    lun = stack.export("thin", "tank/vm", "1G")
    with Initiator(lun.url) as initiator:
        identity = initiator.vpd(0x83)
    lun.delete()
    guest.lunmap("volume snapshot tank/vm copy")

    with Initiator(stack.export("thin", "tank/vm", "1G", name="again").url) as initiator:
        assert initiator.vpd(0x83) == identity
    with Initiator(stack.export("thin", "tank/copy", "1G").url) as initiator:
        assert initiator.vpd(0x83)[8:24] != identity[8:24]


def test_short_reply_has_a_residual_and_no_stale_bytes(stack):
    with Initiator(stack.export("thin", "tank/vm", "1G").url) as initiator:
        assert initiator.write(0, b"\xaa" * 4096) == GOOD
        reply = initiator.attempt(bytes([0x12, 0, 0, 16, 0, 0]), receive=4096)
        assert (len(reply.data), reply.residual) == (96, 4000)
        assert not any(initiator.run(bytes(6), receive=4096))
        assert initiator.attempt(bytes([0xC0]) + bytes(15)).outcome == "5/20/00"


def test_resize_from_either_side_is_announced_and_recorded(guest, stack):
    lun = stack.export("thin", "tank/vm", "1G")
    dev_size = f"{lun.configfs}/attrib/dev_size"

    def assert_resized(size):
        assert [initiator.test_unit_ready() for _ in range(2)] == ["6/2A/09", GOOD]
        assert initiator.size() == size
        guest.wait_until(f"grep -qx {size} {dev_size}")

    with Initiator(lun.url) as initiator:
        assert initiator.size() == GIB
        guest.lunmap("volume resize tank/vm 2G")
        assert_resized(2 * GIB)
        guest.run(f"echo {3 * GIB} >{dev_size}")
        assert_resized(3 * GIB)

        guest.lunmap("volume resize tank/vm 1G --force")
        assert_resized(GIB)
        guest.run(f"echo {3 * GIB} >{dev_size}")
        assert_resized(3 * GIB)

        guest.run(f"echo {MIB} >{dev_size}")
        guest.wait_until(f"grep -qx {3 * GIB} {dev_size}")
        assert initiator.size() == 3 * GIB


def test_read_only_device_refuses_commands_that_carry_no_data(guest, stack):
    guest.run("head -c 1M /dev/zero | tr '\\0' x >/srv/x.img")
    guest.lunmap("dm create fixed --read-only --table '0 2048 linear /srv/x.img 0'")
    lun = stack.export("table", "fixed", "1M")

    with Initiator(lun.url) as initiator:
        assert initiator.write(0, block(1)) == "7/27/00"
        assert initiator.attempt(cdb16(0x93, 0, 8, flags=0x01)).outcome == "7/27/00"
        assert initiator.attempt(bytes([0x04]) + bytes(5)).outcome == "7/27/00"
        assert initiator.read(0) == b"x" * 512
    assert guest.run(f"blockdev --getro {lun.attach()}") == "1"


def test_lun_with_a_missing_device_becomes_ready_by_itself(guest, stack):
    lun = stack.export("thin", "tank/vm", "1G")
    with Initiator(lun.url) as initiator:
        assert initiator.write(7, block(7)) == GOOD
        identity = initiator.vpd(0x83)
        stack.stop()
        guest.run("mv /srv/tank.img /srv/away.img")
        stack.start()

        assert initiator.test_unit_ready() == "2/04/01"
        assert initiator.vpd(0x83) == identity
        guest.run("mv /srv/away.img /srv/tank.img")
        guest.wait_until(lambda: initiator.test_unit_ready() == GOOD)
        assert initiator.read(7) == block(7)


def test_mode_settings_outlive_the_daemon(guest, stack):
    lun = stack.export("thin", "tank/vm", "1G")
    sense_caching = bytes([0x1A, 0x08, 0x08, 0, 255, 0])
    with Initiator(lun.url) as initiator:
        page = bytearray(initiator.run(sense_caching, receive=255))
        page[6] &= ~0x04
        initiator.run(bytes([0x15, 0x10, 0, 0, len(page), 0]), bytes(page))
        stack.restart(kill=True)
        assert initiator.run(sense_caching, receive=255) == page


def test_held_write_ends_before_a_shortened_kernel_timeout(guest, stack):
    guest.run(f"stack create vm thin/tank/vm {GIB}")
    guest.run("echo 9 >$(echo /sys/kernel/config/target/core/*/vm)/attrib/cmd_time_out")
    disk = guest.run("stack attach vm")
    guest.run("sleep 1; lunmap dm suspend tank/vm")

    result = guest.attempt(f"sg_raw -s 512 -i /dev/urandom {disk} 2a 0 0 0 0 0 0 0 1 0")
    assert "Busy" in result.stderr
    guest.run(f"lunmap dm resume tank/vm; cmp -n 512 {disk} /dev/zero")


def test_qemu_img_skips_the_holes_of_a_sparse_lun(stack, tmp_path):
    url = stack.export("thin", "tank/vm", "64G").url
    written = [(0, MIB), (40 * GIB, 128 * KIB)]
    for start, length in written:
        qemu("qemu-io", "-f", "raw", "-c", f"write -P 0x5a {start} {length}", url)

    extents = json.loads(qemu("qemu-img", "map", "-f", "raw", "--output=json", url))
    assert [(e["start"], e["length"]) for e in extents if e["data"]] == written
    assert all(e["zero"] for e in extents if not e["data"])

    copy = tmp_path / "copy.raw"
    qemu("qemu-img", "convert", "-f", "raw", "-O", "raw", url, copy)
    qemu("qemu-img", "compare", "-f", "raw", "-F", "raw", url, copy)
    assert copy.stat().st_blocks * 512 < 8 * MIB
    copy.unlink()


def test_block_limits_hold_when_used_to_the_full(guest, stack):
    with Initiator(stack.export("thin", "tank/vm", "4G").url) as initiator:
        limits = struct.unpack_from(">B2xI8xIII4xQ", initiator.vpd(0xB0), 5)
        compare, transfer, unmap, descriptors, granularity, same = limits
        data = random.Random(1).randbytes(transfer * 512)

        assert initiator.write(0, data) == GOOD
        assert initiator.read(0, transfer) == data
        assert initiator.compare_and_write(0, data[: compare * 512], block(1) * compare) == GOOD
        initiator.run(cdb16(0x93, transfer, same), block(2))
        assert initiator.read(transfer + same - 1, 2) == block(2) + block(0)

        used = guest.pool_used("tank")
        assert initiator.unmap((granularity, granularity)) == GOOD
        assert guest.pool_used("tank") == used - granularity * 512
        initiator.run(cdb16(0x93, transfer, same, flags=0x08), block(0))
        share = unmap // descriptors
        assert initiator.unmap(*((i * share, share) for i in range(descriptors))) == GOOD
        assert guest.pool_used("tank") == 0
        assert initiator.slowest < KERNEL_TIMEOUT * 2 / 3


def test_whole_16_tib_lun_is_addressed_and_unmapped(guest, stack):
    disk = stack.export("thin", "tank/vm", "16T").attach()
    last = 16 * TIB // MIB - 1
    guest.run(
        "head -c 1M /dev/urandom >/srv/data; "
        f"for at in 0 {2 * TIB // MIB} {last}; do "
        f"dd if=/srv/data of={disk} bs=1M seek=$at oflag=direct status=none; done; "
        f"dd if={disk} bs=1M skip={last} iflag=direct status=none | cmp - /srv/data"
    )
    assert guest.pool_used("tank") == 3 * MIB

    guest.run(f"blkdiscard {disk}; ! dmesg | grep -iE 'abort|timed out|I/O error'", timeout=300)
    assert guest.pool_used("tank") == 0


def test_compare_and_write_has_one_winner_during_a_snapshot_delete(guest, stack):
    lun = stack.export("thin", "tank/vm", "1G")
    twin = stack.export("table", "tank/vm", "1G", name="twin")
    with Initiator(lun.url) as one, Initiator(twin.url) as two, ThreadPoolExecutor() as threads:
        one.run(cdb16(0x93, 1, 65535), block(1))
        guest.lunmap("volume snapshot tank/vm old")
        deletion = guest.start("lunmap volume delete tank/old --wait")

        rounds = 0
        while rounds < 50 or deletion.running:
            rounds += 1
            old, mine, yours = one.read(0), block(3 * rounds), block(3 * rounds + 1)
            rival = threads.submit(two.compare_and_write, 0, old, yours)
            outcomes = {one.compare_and_write(0, old, mine): mine, rival.result(): yours}
            assert outcomes.keys() == {GOOD, MISCOMPARE}
            assert two.read(0) == outcomes[GOOD]

            # Whichever goes first, the plain write's data is what stays.
            rival = threads.submit(two.write, 0, block(3 * rounds + 2))
            assert one.compare_and_write(0, outcomes[GOOD], old) in {GOOD, MISCOMPARE}
            assert rival.result() == GOOD
            assert one.read(0) == block(3 * rounds + 2)

        deletion.wait()
        assert max(one.slowest, two.slowest) < KERNEL_TIMEOUT / 3


def test_extended_copy_works_within_a_lun_and_is_refused_across(stack):
    data = random.Random(2).randbytes(2 * MIB)
    urls = [stack.export("thin", f"tank/{name}", "1G").url for name in ("secret", "other")]
    with Initiator(urls[0]) as secret, Initiator(urls[1]) as other:
        assert secret.write(0, data) == GOOD
        assert secret.extended_copy(0, 10000, 4096) == GOOD
        assert secret.read(10000, 4096) == data
        assert other.extended_copy(0, 10000, 4096, source=secret) == "A/0D/02"
        assert other.read(10000) == block(0)
