"""The daemon dies and the machine restarts, and the initiator loses nothing."""

import hashlib

import pytest
from harness import GIB, MIB
from initiator import Initiator
from load import OLD_BYTES, Load


@pytest.fixture(autouse=True)
def pool(guest):
    guest.lunmap("pool create tank --data /srv/tank.img --size 8G")


def checksum(lun):
    """Of the old blocks, and of the first that were fresh."""
    with Initiator(lun.url) as initiator:
        pieces = (initiator.read(n * 2048, 2048) for n in range(OLD_BYTES // MIB + 2))
        return hashlib.md5(b"".join(pieces)).hexdigest()


@pytest.mark.slow
def test_killing_the_daemon_loses_no_acknowledged_write(guest, stack):
    disk = stack.export("thin", "tank/vm1", "8G").login()
    load = Load(guest, disk)
    load.await_more_writes()
    guest.lunmap("volume snapshot tank/vm1 kept")
    kept = stack.export("thin", "tank/kept", "8G")
    kept_content = checksum(kept)

    for number in range(12):
        guest.lunmap(f"volume snapshot tank/vm1 s{number}")
        load.await_more_writes()
        stack.restart(kill=True)
    # An upgrade is a clean stop and a start.
    load.await_more_writes()
    stack.restart()
    load.await_more_writes()
    load.finish()

    assert checksum(kept) == kept_content
    guest.run("stack clear; stack stop; lunmap pool check tank; thin_check /srv/tank.img.meta")


def test_a_lun_grown_under_load_keeps_its_size_after_an_unsaved_reboot(guest, stack):
    lun = stack.export_with_targetcli("thin", "vm1", "4G", "tank/vm1", "saveconfig")
    disk = lun.login()
    load = Load(guest, disk)
    load.await_more_writes()
    guest.lunmap("volume resize tank/vm1 6G")
    # The kernel logs this on seeing 6/2A/09.
    guest.wait_until("[[ $(dmesg) == *'Capacity data has changed'* ]]", timeout=60)
    load.await_more_writes()
    load.finish()
    before = checksum(lun)
    guest.run(f"sync {disk}; sync")

    guest.reboot()
    guest.run("stack start; targetctl restore")
    disk = lun.login()
    assert int(guest.run(f"blockdev --getsize64 {disk}")) == 6 * GIB
    assert checksum(lun) == before
    guest.lunmap("pool check tank")
