"""What the catalogue needs real disks and a real LIO for."""

import struct

from harness import MIB


def partition(guest, kernel, disk_id):
    """Makes a disk with an MBR and one partition, whose UUID comes from disk_id."""
    entry = struct.pack("<4xB3xII", 0x83, 2048, 32768)
    table = bytes(440) + struct.pack("<I2x", disk_id) + entry + bytes(48) + b"\x55\xaa"
    guest.put(f"/srv/disk{disk_id}", table)
    disk = kernel.loop(f"/srv/disk{disk_id}", size=32 * MIB)
    guest.run(f"partx --add {disk}")
    return f"{disk}p1"


def test_a_pool_on_a_partition_refuses_another_disk_at_its_path(guest, kernel):
    partitions = [partition(guest, kernel, disk_id) for disk_id in (1, 2)]
    guest.run(
        f"ln -s {partitions[0]} /srv/disk; lunmap pool create tank --data /srv/disk;"
        "lunmap volume create tank/a 1M; echo kept | lunmap copy - @tank/a;"
        f"cp {partitions[0]} {partitions[1]}; ln -sf {partitions[1]} /srv/disk"
    )
    assert "another disk" in guest.attempt("lunmap copy @tank/a /srv/out").stderr

    guest.run(f"ln -sf {partitions[0]} /srv/disk; lunmap copy @tank/a /srv/out")
    assert guest.get("/srv/out").startswith(b"kept\n")


def test_rollback_is_refused_while_an_initiator_is_logged_in(guest, stack):
    guest.lunmap("pool create tank --data /srv/tank --size 64M")
    lun = stack.export("thin", "tank/vm1", "16M")
    guest.lunmap("volume snapshot tank/vm1 before")
    guest.lunmap("volume rollback tank/vm1 before")

    lun.login()
    assert "an initiator" in guest.attempt("lunmap volume rollback tank/vm1 before").stderr
    lun.logout()
    guest.wait_until("lunmap volume rollback tank/vm1 before")
