"""Mirrors and stripes pass between lunmap and the kernel's device-mapper."""

import random
import re
import subprocess

import pytest
from harness import KIB, MIB

# 64 whole regions of 64 KiB and a short one, so that the bitmap has padding.
SECTORS = 8200
SIZE = SECTORS * 512
HALF = 2 * MIB
MIRROR = f"0 {SECTORS} mirror disk 2 {{log}} 128 2 {{a}} 0 {{b}} 0 1 handle_errors"
HALF_READABLE = f"0 4096 linear {{a}} 0\n4096 {SECTORS - 4096} error"
FILES = {name: f"/srv/{name}" for name in ("log", "a", "b")}
DATA = random.Random(1).randbytes(SIZE)
MARK = "printf mark | dd of=/srv/b conv=notrunc status=none"


@pytest.fixture(autouse=True)
def files(guest):
    guest.put("/srv/a", DATA)
    guest.run(f"truncate -s {SIZE} /srv/b; truncate -s 4K /srv/log")


def loops(kernel):
    return {name: kernel.loop(path) for name, path in FILES.items()}


def create(guest, name, table):
    guest.run(f"lunmap dm create {name}", table)


def without_devices(text):
    return re.sub(r"/srv/\w+|\d+:\d+", "DEV", text)


def test_lunmap_finishes_the_kernels_resync(guest, kernel):
    devices = loops(kernel)
    half = kernel.create("half", HALF_READABLE.format(**devices))
    kernel.create("m", MIRROR.format(**devices | {"a": half}))
    guest.wait_until(lambda: kernel.status("m")[3] == "32/65")
    guest.run("dmsetup remove m")
    kernel.release()
    assert guest.get("/srv/b") == DATA[:HALF] + bytes(SIZE - HALF)

    guest.run(MARK)
    create(guest, "m", MIRROR.format(**FILES))
    assert " 32/65 1 AA " in guest.lunmap("dm status m")
    guest.lunmap("dm wait m")
    assert " 65/65 1 AA " in guest.lunmap("dm status m")
    assert guest.get("/srv/b") == b"mark" + DATA[4:], "clean regions must not be copied again"


def test_the_kernel_finishes_lunmaps_resync(guest, kernel):
    create(guest, "half", HALF_READABLE.format(**FILES))
    create(guest, "m", MIRROR.format(**FILES | {"a": "@half"}).removesuffix("1 handle_errors"))
    guest.lunmap("dm wait m")
    assert " 32/65 " in guest.lunmap("dm status m")
    guest.run(f"lunmap dm remove m; lunmap dm remove half; {MARK}")

    kernel.create("m", MIRROR.format(**loops(kernel)))
    guest.wait_until(lambda: kernel.status("m")[3] == "65/65")
    kernel.release()
    assert guest.get("/srv/b") == b"mark" + DATA[4:], "clean regions must not be copied again"


def test_a_lun_survives_a_kill_and_passes_to_the_kernel_and_back(guest, stack, kernel):
    create(guest, "m", MIRROR.format(**FILES))
    lun = stack.export("table", "m", SIZE)
    guest.wait_until("lunmap dm status m | grep -q 65/65")
    subprocess.run(["qemu-io", "-f", "raw", "-c", "write -P 1 60k 8k", lun.url], check=True)
    stack.restart(kill=True)
    guest.wait_until("lunmap dm status m | grep -q 65/65")
    lun.delete()
    stack.stop()
    ours = guest.run("lunmap dm table m; lunmap dm status m; lunmap dm remove m")
    our_log = guest.get("/srv/log")

    device = kernel.create("m", MIRROR.format(**loops(kernel)))
    theirs = guest.run("dmsetup table m; dmsetup status m")
    assert without_devices(ours) == without_devices(theirs)
    guest.run(f"printf kernel | dd of={device} conv=fsync status=none")
    kernel.release()
    assert guest.get("/srv/log") == our_log

    create(guest, "m", MIRROR.format(**FILES))
    assert " 65/65 1 AA " in guest.lunmap("dm status m")
    expected = b"kernel" + DATA[6 : 60 * KIB] + b"\1" * 8 * KIB + DATA[68 * KIB :]
    assert guest.attempt("lunmap copy @m -").data == guest.get("/srv/b") == expected


def test_a_table_of_every_plain_target_reads_and_prints_alike(guest, kernel):
    table = (
        "0 960 striped 2 24 {a} 8 {a} 1000\n"
        "960 40 zero\n"
        "1000 100 linear {a} 3001\n"
        "1100 948 mirror core 2 8 nosync 2 {a} 4000 {b} 0 2 keep_log handle_errors"
    )
    device = kernel.create("t", table.format(**loops(kernel)))
    theirs = guest.run("dmsetup table t; dmsetup status t")
    content = guest.attempt(f"cat {device}").data
    kernel.release()

    create(guest, "t", table.format(**FILES))
    ours = guest.run("lunmap dm table t; lunmap dm status t")
    assert without_devices(ours) == without_devices(theirs)
    assert len(content) == MIB
    assert guest.attempt("lunmap copy @t -").data == content
