"""Era against the kernel's dm-era and its tools, and as a LUN of real LIO."""

from xml.etree import ElementTree

from harness import KIB, MIB
from initiator import GOOD, Initiator

BLOCK = 64 * KIB
TABLE = "0 131072 era {} {} 128"
OURS = TABLE.format("/srv/meta", "/srv/origin")


def changed(guest, name, since):
    ranges = guest.lunmap_json(f"era changed {name} --since {since}")["ranges"]
    return {
        block
        for r in ranges
        for block in range(r["offset"] // BLOCK, (r["offset"] + r["length"]) // BLOCK)
    }


def invalidated(guest, since, options=""):
    text = guest.run(f"era_invalidate {options} --written-since {since} /srv/meta")
    found = set()
    for item in ElementTree.fromstring(text):
        if item.tag == "block":
            found.add(int(item.get("block")))
        else:
            found.update(range(int(item.get("begin")), int(item.get("end"))))
    return found


def write_blocks(disk, *blocks):
    return "; ".join(
        f"dd if=/dev/urandom of={disk} bs=4k count=1 seek={16 * block + 3} oflag=direct status=none"
        for block in blocks
    )


def start_kernel(kernel):
    return kernel.create("era", TABLE.format(kernel.loop("/srv/meta"), kernel.loop("/srv/origin")))


def test_the_kernel_and_lunmap_carry_on_each_others_eras(guest, stack, kernel):
    guest.run("truncate -s 4M /srv/meta; truncate -s 64M /srv/origin")
    guest.lunmap(f"dm create db --table '{OURS}'")
    lun = stack.export("era", "db", "64M")
    disk = lun.attach()
    guest.run(write_blocks(disk, 1, 2))
    second = int(guest.lunmap("era checkpoint db"))
    guest.run(write_blocks(disk, 2, 1020))
    guest.lunmap("dm message db 0 take_metadata_snap")
    guest.run(write_blocks(disk, 500))
    lun.delete()
    # A crash leaves a current writeset, which the kernel must archive.
    stack.kill()
    last = int(guest.lunmap("dm status db").split()[5])
    guest.run("era_check -q /srv/meta")
    assert invalidated(guest, second, "--metadata-snapshot") == {2, 1020}

    disk = start_kernel(kernel)
    guest.run(f"{write_blocks(disk, 7, 1023)}; dmsetup message era 0 drop_metadata_snap")
    assert kernel.status("era")[2:] == [str(last + 1), "-"]
    guest.run(f"dmsetup message era 0 take_metadata_snap; {write_blocks(disk, 9)}")
    kernel.release()
    expected = {1: {1, 2, 1020, 500, 7, 1023, 9}, last: {500, 7, 1023, 9}, last + 2: {9}}
    for since, blocks in expected.items():
        assert changed(guest, "db", since) == invalidated(guest, since) == blocks

    guest.run("lunmap dm message db 0 drop_metadata_snap; era_check -q /srv/meta")
    assert changed(guest, "db", second) == invalidated(guest, second) == expected[1] - {1}


def test_lunmap_opens_what_the_kernel_formatted(guest, kernel):
    guest.run("truncate -s 4M /srv/meta; truncate -s 64M /srv/origin")
    guest.run(write_blocks(start_kernel(kernel), 5, 600))
    kernel.release()

    guest.lunmap(f"dm create db --table '{OURS}'")
    era = int(guest.lunmap("era checkpoint db"))
    guest.run("head -c 64K /dev/urandom | lunmap copy - @db; era_check -q /srv/meta")
    assert changed(guest, "db", 1) == invalidated(guest, 1) == {0, 5, 600}
    assert changed(guest, "db", era) == invalidated(guest, era) == {0}


def test_every_scsi_command_that_changes_data_counts(guest, stack):
    guest.run("lunmap init; head -c 8M /dev/urandom >/srv/db.img; truncate -s 16M /srv/db.img")
    lun = stack.export_with_targetcli("era", "db", "16M", "db;origin=/srv/db.img")
    disk = lun.login()
    era = int(guest.lunmap("era checkpoint db"))
    guest.run(
        f"""lunmap copy @db /srv/backup.img
        sg_unmap --force --lba={128 * 10 + 64} --num=256 {disk}
        head -c 512 /dev/urandom >/srv/pattern
        sg_write_same --16 --in=/srv/pattern --lba={128 * 20 - 1} --num=2 {disk}
        sg_write_same --16 --unmap --lba={128 * 30} --num=128 {disk}
        sg_verify --16 --lba={128 * 50} {disk}"""
    )
    with Initiator(lun.url) as initiator:
        assert initiator.extended_copy(0, 128 * 40, 256) == GOOD
    assert changed(guest, "db", era) == {10, 11, 12, 19, 20, 30, 40, 41}
    guest.run(
        f"""lunmap copy @db /srv/backup.img --changed-since {era}
        dd if={disk} bs=1M iflag=direct status=none | cmp - /srv/backup.img"""
    )


def test_backups_run_under_a_verifying_load(guest, stack):
    guest.run(
        "lunmap pool create tank --data /srv/tank --size 256M; lunmap volume create tank/db 8M"
    )
    disk = stack.export("thin", "tank/db", 8 * MIB).login()
    load = guest.start(
        f"""while [ ! -e /srv/stop ]; do
            fio --name=load --filename={disk} --direct=1 --ioengine=libaio --iodepth=16 --bs=4k \\
                --rw=randwrite --io_size=1M --randrepeat=0 --verify=crc32c --verify_fatal=1 \\
                --verify_state_save=0 --output=/dev/null
        done"""
    )
    guest.wait_until(f"! cmp -s -n 8M {disk} /dev/zero")
    guest.lunmap("era enable tank/db")
    era = int(guest.lunmap("era checkpoint tank/db"))
    guest.lunmap("copy @tank/db /srv/backup.img")

    for is_last in False, False, True:
        guest.wait_until(lambda since=era: changed(guest, "tank/db", since))
        following = int(guest.lunmap("era checkpoint tank/db"))
        if is_last:
            guest.run("touch /srv/stop")
            load.wait()
        guest.lunmap(f"copy @tank/db /srv/backup.img --changed-since {era}")
        era = following

    guest.lunmap("era disable tank/db")
    guest.run(f"dd if={disk} bs=1M iflag=direct status=none | cmp - /srv/backup.img")
