"""A pool runs out of space, and the initiator is told the truth."""

import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

from harness import KIB, MIB
from initiator import GOOD, Initiator, cdb16
from load import Load

NO_SPACE, SOFT_THRESHOLD = "7/27/07", "6/38/07"
KERNEL_TIMEOUT = 30
BLOCK = 64 * KIB
SECTORS = BLOCK // 512
OLD, NEW = b"o" * 512, b"n" * 512


def make_pool(guest, size, settings="--no-space error"):
    guest.run(f"lunmap pool create tank --data /srv/tank.img --size {size}")
    guest.lunmap(f"pool set tank {settings}")


def write(initiator, lba, data):
    """Tries again after a threshold's unit attention, as an operating system does."""
    outcome = initiator.write(lba, data)
    return initiator.write(lba, data) if outcome == SOFT_THRESHOLD else outcome


def fill(initiator, start, end):
    for offset in range(start, end, MIB):
        assert write(initiator, offset // 512, OLD * (MIB // 512)) == GOOD


def test_everything_but_a_new_block_works_in_a_full_pool(guest, stack):
    make_pool(guest, "256M")
    with Initiator(stack.export("thin", "tank/vm", "1G").url) as lun:
        fill(lun, 0, 8 * MIB)
        guest.lunmap("volume snapshot tank/vm old")
        fill(lun, 0, 4 * MIB)
        fill(lun, 8 * MIB, 252 * MIB)
        shared, own, fresh = (offset * MIB // 512 for offset in (4, 100, 900))
        assert write(lun, fresh, NEW) == NO_SPACE
        assert guest.pool_used("tank") == 256 * MIB

        assert [lun.read(lba) for lba in (shared, own, fresh)] == [OLD, OLD, bytes(512)]
        assert lun.unmap((shared + 1, 2)) == NO_SPACE
        assert lun.read(shared, 4) == OLD * 4
        assert lun.unmap((shared, SECTORS), (own + 1, 2), (fresh + 1, 2)) == GOOD
        assert lun.read(own, 4) == OLD + bytes(1024) + OLD

        assert lun.unmap((own, SECTORS)) == GOOD
        assert write(lun, fresh, NEW) == GOOD
        assert write(lun, fresh + SECTORS, NEW) == NO_SPACE

        guest.lunmap("volume delete tank/old")
        guest.wait_until(lambda: guest.pool_used("tank") == 252 * MIB - BLOCK)
        fill(lun, 500 * MIB, 504 * MIB)
        assert lun.read(fresh) == NEW
    guest.lunmap("pool check tank")


def each_kind_of_write(lun, lba):
    """Yields the outcome of each command that can change the sector."""
    yield lun.attempt(struct.pack(">BBHBx", 0x0A, lba >> 16, lba & 0xFFFF, 1), NEW).outcome
    yield lun.attempt(struct.pack(">BxIxHx", 0x2A, lba, 1), NEW).outcome
    yield lun.attempt(struct.pack(">BxIIxx", 0xAA, lba, 1), NEW).outcome
    yield lun.attempt(cdb16(0x8A, lba, 1, flags=0x08), NEW).outcome
    yield lun.attempt(cdb16(0x8E, lba, 1), NEW).outcome
    yield lun.attempt(cdb16(0x8B, lba, 1), NEW).outcome
    yield lun.attempt(cdb16(0x93, lba, 4), NEW).outcome
    yield lun.compare_and_write(lba, lun.read(lba), NEW)
    yield lun.extended_copy(0, lba, 1)


def test_only_writes_that_need_a_new_block_fail_in_a_full_pool(guest, stack):
    make_pool(guest, "8M")
    with Initiator(stack.export("thin", "tank/vm", "1G").url) as lun:
        fill(lun, 0, 4 * MIB)
        guest.lunmap("volume snapshot tank/vm old")
        fill(lun, 4 * MIB, 8 * MIB)
        shared, own, fresh = (offset * MIB // 512 for offset in (1, 5, 100))
        assert write(lun, fresh, NEW) == NO_SPACE

        assert set(each_kind_of_write(lun, own)) == {GOOD}
        assert set(each_kind_of_write(lun, shared)) == {NO_SPACE}
        assert set(each_kind_of_write(lun, fresh)) == {NO_SPACE}
        assert (lun.read(shared), lun.read(fresh)) == (OLD, bytes(512))

        # Zeroing needs no block where zeros are read already.
        assert lun.write(fresh, bytes(BLOCK)) == GOOD
        assert lun.attempt(cdb16(0x93, fresh, 3 * SECTORS, flags=0x09)).outcome == GOOD
        assert lun.attempt(cdb16(0x91, 0, 0)).outcome == GOOD


def test_a_filling_pool_warns_then_holds_writes_for_a_bounded_time(guest, stack):
    make_pool(guest, "16M", "--no-space queue --threshold 75")
    url = stack.export("thin", "tank/vm", "1G").url
    with Initiator(url) as lun, Initiator(url) as other, ThreadPoolExecutor() as background:
        outcomes = [lun.write(n * MIB // 512, OLD * (MIB // 512)) for n in range(14)]
        assert outcomes == [GOOD] * 13 + [SOFT_THRESHOLD]
        guest.wait_until(
            "grep -q 'tank: .*data blocks are left' /var/log/tcmu-runner.log", timeout=30
        )
        fill(lun, 13 * MIB, 16 * MIB)

        in_time = background.submit(write, lun, 1600 * SECTORS, NEW)
        guest.wait_until(lambda: "out_of_data_space" in guest.lunmap("dm status tank"))
        assert other.read(0) == OLD
        assert not in_time.done()
        guest.lunmap("pool grow tank 17M")
        assert in_time.result() == GOOD

        for block in range(1, 16):
            assert write(lun, (1600 + block) * SECTORS, NEW) == GOOD
        too_late = 2000 * SECTORS
        assert write(lun, too_late, NEW) == NO_SPACE
        assert lun.slowest < KERNEL_TIMEOUT

        guest.lunmap("pool grow tank 64M")
        assert write(lun, too_late + 1, NEW) == GOOD
        assert lun.read(too_late, 2) == bytes(512) + NEW


def test_a_file_backed_pool_grows_by_itself_up_to_its_limit(guest, stack):
    make_pool(guest, "16M", "--auto-grow 48M")
    with Initiator(stack.export("thin", "tank/vm", "1G").url) as lun:
        fill(lun, 0, 48 * MIB)
        guest.lunmap("pool set tank --no-space error")
        assert write(lun, 100 * MIB // 512, NEW) == NO_SPACE
    assert int(guest.run("stat -c %s /srv/tank.img")) == 48 * MIB


def test_a_full_pool_does_not_disturb_another(guest, stack):
    make_pool(guest, "8M", "--no-space queue")
    guest.lunmap("pool create other --data /srv/other.img --size 8G")
    load = Load(guest, stack.export("thin", "other/calm", "8G").attach())
    load.await_more_writes()

    url = stack.export("thin", "tank/vm", "1G").url
    with subprocess.Popen(["qemu-io", "-f", "raw", "-c", "write 0 16M", url]) as overflow:
        guest.wait_until(lambda: "out_of_data_space" in guest.lunmap("dm status tank"))
        load.await_more_writes()
        guest.lunmap("pool set tank --no-space error")
        load.await_more_writes()
    assert overflow.returncode == 1
    load.finish()
