"""Exports after a power cut, on a host where nothing is ready in time."""

from exports import BLOCK, A, connect, failure, identity
from initiator import GOOD

NOT_READY = "2/04/01"
BARE_HOST = """
rmdir /sys/kernel/config/target/{iscsi,loopback}
modprobe -r iscsi_target_mod tcm_loop target_core_user target_core_iblock target_core_mod
umount /sys/kernel/config
rmdir /etc/rtslib-fb-target/pr
"""


def test_every_lun_returns_although_the_daemon_and_a_disk_are_late(guest, stack):
    guest.run(
        "lunmap pool create tank --data /srv/tank --size 64M; lunmap volume create tank/a 16M;"
        "lunmap disk add db /srv/db --size 16M; lunmap era enable db;"
        "lunmap snapshot create old --origin @db --store /srv/old --size 8M;"
        "truncate -s 16M /srv/base; lunmap clone create new --source /srv/base --dest /srv/new;"
        "stack start"
    )
    exports = [
        guest.lunmap_json(f"export create {name} --initiator {A}")
        for name in ("db", "new", "old", "tank/a")
    ]
    for export in exports:
        with connect(guest, export) as initiator:
            assert initiator.write(0, BLOCK) == GOOD
            initiator.run(bytes([0x35]).ljust(10, b"\0"))
    guest.run("mv /srv/tank /srv/late; sync /srv")

    guest.reboot()
    guest.run(BARE_HOST)
    assert "tcmu-runner is not running" in failure(guest, "export restore")
    restore = guest.start("lunmap --json export restore --wait 10m")
    stack.start()
    guest.wait_until(lambda: all(e["active"] for e in guest.lunmap_json("export list")["exports"]))
    assert "/srv/tank" in failure(guest, "export restore --wait 1s")

    with connect(guest, exports[-1]) as late:
        assert late.test_unit_ready() == NOT_READY
        assert identity(late) == (exports[-1]["serial"], exports[-1]["wwid"])
        assert restore.running
        guest.run("mv /srv/late /srv/tank")
        restore.wait()
        guest.wait_until(lambda: late.test_unit_ready() == GOOD)

    assert guest.lunmap_json("export list")["exports"] == exports
    for export in exports:
        with connect(guest, export) as initiator:
            assert identity(initiator) == (export["serial"], export["wwid"])
            assert initiator.read(0) == BLOCK
    guest.run(
        "test -d /etc/rtslib-fb-target/pr; targetctl save;"
        "mkdir /sys/kernel/config/target/loopback"  # as the next test expects it
    )
