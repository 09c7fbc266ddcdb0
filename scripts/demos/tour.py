"""A walk through the four backstores, with the initiator outside the guest."""

import tempfile
import time
from pathlib import Path

from guest.machine import MIB, Guest, make_disk

from demos.stage import CREATE_TARGET, IQN, Stage, add_lun


def qemu_io(stage: Stage, lun: int, *commands: str) -> str:
    options = " ".join(f"-c '{command}'" for command in commands)
    return stage.host(f"qemu-io -f raw {options} $TARGET/{lun}")


def check_reads(stage: Stage, lun: int, claim: str, *reads: str) -> None:
    """Each read is "BYTE OFFSET LENGTH", which qemu-io compares with what it gets."""
    output = qemu_io(stage, lun, *(f"read -q -P {read}" for read in reads))
    stage.check(output == "", claim)


def check_pool_holds(stage: Stage, mebibytes: int, claim: str) -> None:
    # The space of a deleted volume comes back in the background.
    deadline = time.monotonic() + 60
    while (
        used := stage.machine.pool_used("tank")
    ) != mebibytes * MIB and time.monotonic() < deadline:
        time.sleep(0.2)
    stage.guest("lunmap pool list")
    stage.check(used == mebibytes * MIB, claim)


def thin_volume(stage: Stage) -> None:
    stage.heading("1. Thin: disks that take space only as they are written")
    stage.say("A pool lives in a file or on a disk. Stock targetcli then creates volumes in it.")
    stage.guest("lunmap pool create tank --data /srv/tank.img --size 1G")
    stage.targetcli(*CREATE_TARGET, *add_lun("thin", "vm1", "10G", "tank/vm1", 0))

    stage.say("From outside the guest, it is an ordinary iSCSI disk: 10 GiB, on a pool of 1 GiB.")
    stage.export_variable("TARGET", f"iscsi://127.0.0.1:{stage.machine.port}/{IQN}")
    capacity = stage.host("iscsi-readcapacity16 $TARGET/0 | grep -E 'LBPME|Total'")
    stage.check("LBPME:1" in capacity and str(10240 * MIB) in capacity, "a thin disk of 10 GiB")
    qemu_io(stage, 0, "write -P 0xaa 0 32M")
    check_pool_holds(stage, 32, "the pool holds only the 32 MiB that were written")


def thin_snapshot(stage: Stage) -> None:
    stage.say("A snapshot is instant and copies nothing. Take one, then overwrite some data.")
    stage.guest("lunmap volume snapshot tank/vm1 monday")
    qemu_io(stage, 0, "write -P 0xbb 0 8M")
    stage.targetcli(*add_lun("thin", "monday", "10G", "tank/monday", 1))
    check_reads(stage, 1, "the snapshot still has the old data", "0xaa 0 32M")
    check_reads(stage, 0, "the volume has the new", "0xbb 0 8M", "0xaa 8M 24M")
    difference = stage.guest("lunmap volume diff tank/monday tank/vm1")
    stage.check(difference == f"0 {8 * MIB}", "they differ in the first 8 MiB")
    stage.guest("lunmap volume list")
    check_pool_holds(stage, 40, "the 24 MiB that they share are stored once")


def thin_trim(stage: Stage) -> None:
    stage.say("Delete the snapshot and trim the disk, and the space returns.")
    stage.targetcli("/backstores/user:thin delete monday")
    stage.guest("lunmap volume delete tank/monday")
    qemu_io(stage, 0, "discard 4M 28M")
    check_reads(stage, 0, "what was trimmed reads as zeros", "0xbb 0 4M", "0 4M 28M")
    extents = stage.host("qemu-img map -f raw --output=json $TARGET/0")
    stage.check(f'"length": {4 * MIB},' in extents, "the initiator is told what is allocated")
    check_pool_holds(stage, 4, "pool use fell from 40 MiB to 4 MiB")


def classic_snapshot(stage: Stage) -> None:
    stage.heading("2. Snapshot: an undo button for a disk that you already have")
    stage.say("The disk stays as it is. Old data moves to a separate store as it is overwritten.")
    stage.guest("head -c 16M /dev/zero | tr '\\0' A >/srv/db.img")
    stage.guest("lunmap disk add db /srv/db.img")
    stage.targetcli(
        *add_lun("table", "db", "16M", "db", 2),
        *add_lun("snapshot", "undo", "16M", "undo;origin=@db;store=/srv/undo.cow;size=32M", 3),
    )
    qemu_io(stage, 2, "write -P 0xff 0 4M")
    check_reads(stage, 2, "an upgrade went wrong on the disk", "0xff 0 4M")
    check_reads(stage, 3, "the snapshot has it as it was: all A, 0x41", "0x41 0 16M")
    stage.guest("lunmap snapshot list")

    stage.say("Merging the snapshot puts the disk back, and the disk can be used at once.")
    stage.targetcli("/backstores/user:snapshot delete undo")
    stage.guest("lunmap snapshot merge undo")
    check_reads(stage, 2, "the upgrade is undone", "0x41 0 16M")


def era(stage: Stage) -> None:
    stage.heading("3. Era: backups that copy only what changed")
    stage.say("Start a new era and take a full backup. Then change two small pieces.")
    stage.guest("head -c 32M /dev/urandom >/srv/mail.img")
    stage.targetcli(*add_lun("era", "mail", "32M", "mail;origin=/srv/mail.img", 4))
    since = stage.guest("lunmap era checkpoint mail")
    stage.guest("lunmap copy @mail /srv/backup.img")
    qemu_io(stage, 4, "write -P 0xcc 4M 1M", "write -P 0xdd 20M 2M")
    changed = stage.guest(f"lunmap era changed mail --since {since}")
    stage.check(
        changed == f"{4 * MIB} {MIB}\n{20 * MIB} {2 * MIB}", "exactly those two pieces are listed"
    )
    stage.guest(f"lunmap copy @mail /srv/backup.img --changed-since {since}")
    backup = stage.guest("sha256sum </srv/backup.img")
    check_checksum(stage, 4, backup, "3 MiB brought the backup level with the LUN")


def clone(stage: Stage) -> None:
    stage.heading("4. Clone: a copy that can be used before it is made")
    stage.say(
        "Restore that backup into a thin volume. The LUN works at once, and is copied in the "
        "background. The source could as well be an NBD or iSCSI URL."
    )
    stage.guest("lunmap volume create tank/restored 32M")
    cfgstring = "restored;source=/srv/backup.img;dest=@tank/restored"
    stage.targetcli(*add_lun("clone", "restored", "32M", cfgstring, 5))
    check_reads(stage, 5, "the clone reads as its source", "0xcc 4M 1M", "0xdd 20M 2M")
    stage.guest("lunmap clone wait restored")
    stage.guest("lunmap clone list")
    stage.guest("rm /srv/backup.img")
    compared = stage.host("qemu-img compare -f raw -F raw $TARGET/4 $TARGET/5")
    stage.check("identical" in compared, "it equals the original, and needs its source no more")


def check_checksum(stage: Stage, lun: int, expected: str, claim: str) -> None:
    stage.host(f"qemu-img convert -f raw -O raw $TARGET/{lun} lun{lun}.img")
    stage.check(stage.host(f"sha256sum <lun{lun}.img").strip() == expected, claim)


def tour(build: Path) -> None:
    print("Booting a throw-away guest with real LIO and tcmu-runner")
    with tempfile.TemporaryDirectory(prefix="lunmap-demo-") as folder:
        make_disk(disk := Path(folder, "guest.img"))
        with Guest(build, disk) as guest:
            guest.run("stack start")
            stage = Stage(guest, Path(folder))
            for scene in thin_volume, thin_snapshot, thin_trim, classic_snapshot, era, clone:
                scene(stage)
    stage.heading(f"All {stage.checks} checks passed")
    stage.say(
        "To try it yourself, with LUNs that stay up and keep their data: scripts/demo --serve"
    )
