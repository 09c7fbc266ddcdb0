"""Classic snapshots against the kernel's dm-snapshot, and as LUNs of the real stack."""

import hashlib
import random
import subprocess

import pytest
from harness import KIB, MIB

SIZE = 8 * MIB
SECTORS = SIZE // 512
FILES = "/srv/origin /srv/store"


def digest(content):
    return hashlib.sha256(content).hexdigest()


def scribble(content, seed):
    """Returns new content that differs in one run in each quarter, and those runs."""
    rng = random.Random(seed)
    changed = bytearray(content)
    runs = [
        (quarter * SIZE // 4 + seed % 2 * MIB + rng.randrange(200) * 512, size)
        for quarter, size in enumerate((512, 6 * KIB, 700 * KIB, 900 * KIB))
    ]
    for offset, size in runs:
        changed[offset : offset + size] = rng.randbytes(size)
    return bytes(changed), runs


class Sides:
    """One origin and one store, which lunmap and the kernel take turns to own."""

    def __init__(self, guest, kernel):
        self.guest, self.kernel = guest, kernel
        self.seed = 0
        self.content = dict.fromkeys(("origin", "snap"), random.Random(0).randbytes(SIZE))
        guest.put("/srv/origin", self.content["origin"])
        guest.run("truncate -s 16M /srv/store")

    def change(self, name):
        self.seed += 1
        self.content[name], runs = scribble(self.content[name], self.seed)
        self.guest.put("/srv/new", self.content[name])
        return runs

    def write(self, name, path):
        self.guest.run(
            "; ".join(
                f"dd if=/srv/new of={path} bs=1M skip={at}B seek={at}B count={size}B "
                "oflag=direct conv=notrunc,fsync status=none"
                for at, size in self.change(name)
            )
        )

    def open_in_kernel(self, **targets):
        origin, store = (self.kernel.loop(path) for path in FILES.split())
        for name, target in targets.items():
            self.kernel.create(name, f"0 {SECTORS} " + target.format(origin=origin, store=store))

    def open_in_lunmap(self, **targets):
        for name, target in targets.items():
            table = target.format(origin="/srv/origin", store="/srv/store")
            self.guest.lunmap(f"dm create {name} --table '0 {SECTORS} {table}'")

    def write_in_lunmap(self, stack):
        for name in self.content:
            lun = stack.export("table", name, SIZE)
            self.write(name, lun.attach())
            lun.delete()

    def write_in_kernel(self):
        for name in self.content:
            self.write(name, f"/dev/mapper/{name}")

    def lunmap_status(self, name):
        return self.guest.lunmap(f"dm status {name}").split()[3:]

    def check(self, command, name):
        assert self.guest.run(f"{command} | sha256sum").split()[0] == digest(self.content[name])


@pytest.fixture
def sides(guest, kernel):
    return Sides(guest, kernel)


PAIR = {"snap": "snapshot {origin} {store} P 8", "origin": "snapshot-origin {origin}"}
MERGE = "snapshot-merge {origin} {store} P 8"


def allocated(status):
    return int(status[0].split("/")[0])


def is_merged(status):
    return allocated(status) == int(status[1])


def test_each_side_reads_and_extends_the_others_store(guest, stack, kernel, sides):
    sides.open_in_lunmap(**PAIR)
    sides.write_in_lunmap(stack)
    status = sides.lunmap_status("snap")
    guest.run("lunmap dm remove origin; lunmap dm remove snap")

    sides.open_in_kernel(**PAIR)
    assert kernel.status("snap") == status
    assert int(status[1]) > 24, "the list should span several areas"
    sides.check("cat /dev/mapper/snap", "snap")
    sides.write_in_kernel()
    status = kernel.status("snap")
    kernel.release()

    sides.open_in_lunmap(**PAIR)
    assert sides.lunmap_status("snap") == status
    for name in PAIR:
        sides.check(f"lunmap copy @{name} -", name)


def test_lunmap_finishes_a_merge_that_the_kernel_began(guest, stack, kernel, sides):
    sides.open_in_kernel(**PAIR)
    sides.write_in_kernel()
    before = allocated(kernel.status("snap"))
    kernel.release()

    # The merge fails part-way, as the origin's lower half cannot be written.
    origin, store = (kernel.loop(path) for path in FILES.split())
    half = SECTORS // 2
    kernel.create("broken", f"0 {half} error\n{half} {half} linear {origin} {half}")
    kernel.create("merge", f"0 {SECTORS} " + MERGE.format(origin="/dev/mapper/broken", store=store))
    guest.wait_until("dmsetup status merge | grep -q 'Merge failed'")
    kernel.release()

    sides.open_in_lunmap(merge=MERGE)
    status = sides.lunmap_status("merge")
    assert int(status[1]) < allocated(status) < before
    sides.check("lunmap copy @merge -", "snap")
    stack.start()
    guest.wait_until(lambda: is_merged(sides.lunmap_status("merge")))
    sides.check("cat /srv/origin", "snap")


def test_the_kernel_finishes_a_merge_that_lunmap_began(guest, stack, kernel, sides):
    sides.open_in_lunmap(**PAIR)
    sides.write_in_lunmap(stack)
    before = allocated(sides.lunmap_status("snap"))
    guest.run("lunmap dm remove origin; lunmap dm remove snap")

    half = SECTORS // 2
    guest.run("lunmap dm create broken", f"0 {half} error\n{half} {half} linear /srv/origin {half}")
    sides.open_in_lunmap(merge=MERGE.replace("{origin}", "@broken"))
    guest.wait_until("lunmap dm status merge | grep -q 'Merge failed'")
    stack.stop()
    status = sides.lunmap_status("merge")
    assert int(status[1]) < allocated(status) < before

    sides.open_in_kernel(merge=MERGE)
    sides.check("cat /dev/mapper/merge", "snap")
    guest.wait_until(lambda: is_merged(kernel.status("merge")))
    kernel.release()
    sides.check("cat /srv/origin", "snap")


def qemu_io(lun, *commands):
    arguments = [word for command in commands for word in ("-c", command)]
    subprocess.run(["qemu-io", "-f", "raw", *arguments, lun.url], check=True, timeout=120)


def test_stock_targetcli_takes_a_snapshot_of_a_live_lun(guest, stack):
    guest.lunmap("disk add db /srv/db.img --size 16M")
    origin = stack.export_with_targetcli("table", "db", "16M", "db")
    qemu_io(origin, "write -P 0x11 0 4M")

    cfgstring = "s1;origin=@db;store=/srv/s1.cow;size=1M"
    snapshot = stack.export_with_targetcli("snapshot", "s1", "16M", cfgstring)
    qemu_io(origin, "write -P 0x22 0 2M", "discard 2M 1M", "write -z 3M 1M")
    qemu_io(snapshot, "read -P 0x11 0 4M", "write -P 0x33 8M 4k")

    # The same cfgstring is replayed, and must find the snapshot rather than take another.
    stack.restart(kill=True)
    qemu_io(snapshot, "read -P 0x11 0 4M", "read -P 0x33 8M 4k")
    qemu_io(origin, "read -P 0x22 0 2M", "read -P 0 3M 13M")
    assert "in use" in guest.attempt("lunmap snapshot merge s1").stderr


def test_a_lun_verifies_while_a_merge_runs(guest, stack):
    guest.run("lunmap disk add db /srv/db.img --size 8M")
    lun = stack.export("table", "db", "8M")
    disk = lun.login()
    qemu_io(lun, "write -P 0x11 0 8M")
    guest.run(
        "lunmap snapshot create s1 --origin @db --store /srv/s1.cow --chunk-size 1K; "
        "lunmap snapshot create s2 --origin @db --store /srv/s2.cow"
    )
    qemu_io(lun, "write -P 0x22 0 8M")

    # The job has the middle of the list, so the merge passes through it. It starts the merge
    # itself, since it takes about as long to get going as the merge takes to finish.
    fio = (
        f"fio --name=verify --filename={disk} --direct=1 --ioengine=libaio --iodepth=16 "
        "--rw=randwrite --bsrange=4k-32k --offset=2M --size=4M "
        "--verify=crc32c --verify_backlog=64 --verify_fatal=1 --verify_state_save=0"
    )
    job = guest.start(f"cd /srv; {fio} --exec_prerun='lunmap snapshot merge s1 --no-wait'")
    counters = guest.run(
        f"while [ -e /srv/s1.cow ]; do sleep 0.2; done; cat /sys/block/{disk.split('/')[-1]}/stat",
        timeout=120,
    )
    job.wait()
    writes_during_merge = int(counters.split()[4])
    print(f"{writes_during_merge} writes came before the merge had ended")
    assert writes_during_merge > 0

    guest.run(f"{fio} --verify_only")
    qemu_io(lun, "read -P 0x11 0 2M", "read -P 0x11 6M 2M")
    assert guest.run("lunmap copy @s2 - | sha256sum").split()[0] == digest(b"\x11" * 8 * MIB)
