"""Clone against the kernel's dm-clone, and as a LUN of real LIO."""

import random

from harness import MIB

SIZE = 8 * MIB + 1536
TABLE = f"0 {SIZE // 512} clone {{}} {{}} {{}} 64 1 no_hydration"
OURS = TABLE.format("/srv/meta", "/srv/dest", "/srv/source")
REGIONS = 257


def make_files(guest) -> bytearray:
    """The destination starts full of junk, which must never show."""
    content = random.Random(1).randbytes(3 * MIB) + bytes(2 * MIB)
    content += random.Random(2).randbytes(SIZE - len(content))
    guest.put("/srv/source", content)
    guest.put("/srv/dest", b"\xee" * SIZE)
    guest.run("fallocate -d /srv/source; truncate -s 1M /srv/meta")
    return bytearray(content)


def start_kernel(kernel):
    loops = (kernel.loop(f"/srv/{name}") for name in ("meta", "dest", "source"))
    return kernel.create("clone", TABLE.format(*loops))


def write(guest, disk, content, offset, length):
    data = random.Random(offset).randbytes(length)
    content[offset : offset + length] = data
    guest.run(
        f"dd of={disk} bs={length} seek={offset} iflag=fullblock oflag=direct,seek_bytes", data
    )


def hydrated(status):
    return int(status[3].split("/")[0])


def our_status(guest):
    return guest.lunmap("dm status vm").split()[3:]


def test_the_kernel_finishes_what_lunmap_began(guest, stack, kernel):
    content = make_files(guest)
    guest.lunmap(f"dm create vm --table '{OURS}'")
    lun = stack.export("clone", "vm", SIZE)
    disk = lun.attach()
    write(guest, disk, content, 7 * MIB + 512, 64 * 1024)
    write(guest, disk, content, SIZE - 512, 512)
    guest.run("lunmap clone set vm --rate 256K; lunmap clone resume vm")
    guest.wait_until(lambda: hydrated(our_status(guest)) > 4)
    guest.lunmap("clone pause vm")
    lun.delete()
    stack.stop()
    ours = our_status(guest)
    assert hydrated(ours) < REGIONS

    disk = start_kernel(kernel)
    assert kernel.status("clone") == ours
    assert guest.get(disk) == content
    kernel.message("clone", "enable_hydration")
    guest.wait_until(lambda: hydrated(kernel.status("clone")) == REGIONS)
    kernel.release()
    assert guest.get("/srv/dest") == content
    assert guest.lunmap_json("clone list")["clones"][0]["state"] == "done"


def test_lunmap_finishes_what_the_kernel_began(guest, kernel):
    content = make_files(guest)
    disk = start_kernel(kernel)
    write(guest, disk, content, 512, 100 * 1024)
    write(guest, disk, content, 4 * MIB, 4096)
    theirs = kernel.status("clone")
    kernel.release()

    guest.lunmap(f"dm create vm --table '{OURS}'")
    assert our_status(guest) == theirs
    guest.run("lunmap clone resume vm; lunmap clone wait vm")
    assert guest.get("/srv/dest") == content

    start_kernel(kernel)
    assert hydrated(kernel.status("clone")) == REGIONS


def test_a_lun_hydrates_and_turns_linear_under_a_verifying_load(guest, stack):
    guest.run(
        """lunmap pool create tank --data /srv/tank --size 256M; lunmap volume create tank/vm2 64M
        head -c 24M /dev/urandom >/srv/base.img; truncate -s 64M /srv/base.img
        cp /srv/base.img /srv/expected.img"""
    )
    cfgstring = "vm2;source=/srv/base.img;dest=@tank/vm2;rate=64K"
    disk = stack.export_with_targetcli("clone", "vm2", "64M", cfgstring).login()
    load = guest.start(
        f"""while [ ! -e /srv/stop ]; do
            fio --name=load --filename={disk} --direct=1 --ioengine=libaio --iodepth=16 --bs=4k \\
                --rw=randwrite --size=8M --io_size=2M --randrepeat=0 --verify=crc32c \\
                --verify_fatal=1 --verify_state_save=0 --output=/dev/null
            touch /srv/loaded
        done"""
    )
    guest.wait_until("test -e /srv/loaded")
    assert guest.lunmap_json("clone list")["clones"][0]["state"] == "hydrating"

    # No write was flushed, and none may be lost.
    stack.restart(kill=True)
    guest.lunmap("clone set vm2 --rate 0")
    guest.wait_until("lunmap dm table vm2 | grep -q ' linear @tank/vm2 0$'")
    guest.run("rm /srv/base.img; touch /srv/stop")
    load.wait()

    guest.run(f"dd if={disk} bs=1M iflag=direct status=none | cmp -i 8M - /srv/expected.img")
    assert guest.lunmap_json("volume show tank/vm2")["mapped"] == 24 * MIB
