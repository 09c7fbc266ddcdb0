"""iscsi:// URLs as devices. The target is LIO in the guest, and lunmap runs on the host."""

import random
import subprocess

import pytest
from harness import KIB, MIB

SECRET = "s3cret@with/odd?bytes"
DATA = random.Random(1).randbytes(3 * MIB) + bytes(2 * MIB) + b"end" * 999


@pytest.fixture
def lunmap(build, tmp_path):
    def run(*words, stdin=b"", status=0):
        done = subprocess.run(
            [build / "lunmap", "--state", tmp_path / "state", *words],
            input=stdin,
            capture_output=True,
            timeout=120,
            check=False,
        )
        assert done.returncode == status, done.stderr
        assert b"s3cret" not in done.stdout + done.stderr
        return done.stderr.decode() if status else done.stdout

    return run


def portal_group(lun):
    return f"/sys/kernel/config/target/iscsi/{lun.iqn}/tpgt_1"


def export_with_chap(guest, stack, kernel, sector_size=512):
    guest.run("head -c 8M /dev/zero | tr '\\0' x >/srv/disk")
    lun = stack.export_block(kernel.loop("/srv/disk", sector_size=sector_size), "disk")
    guest.run(
        f"cd {portal_group(lun)}; printf me >auth/userid; printf '{SECRET}' >auth/password;"
        "echo 1 >attrib/authentication; echo CHAP >param/AuthMethod"
    )
    return lun, lun.url.replace("://", f"://me%{SECRET}@")


@pytest.mark.parametrize("sector_size", [512, 4096])
def test_data_makes_the_round_trip(guest, stack, kernel, lunmap, sector_size):
    _, url = export_with_chap(guest, stack, kernel, sector_size)
    lunmap("dm", "create", "far", "--table", f"0 16000 linear {url} 1")

    lunmap("copy", "-", "@far", stdin=DATA)

    expected = (b"x" * 512 + DATA).ljust(8 * MIB, b"x")
    assert guest.get("/srv/disk") == expected
    assert lunmap("copy", url, "-") == expected
    assert b"me%***@" in lunmap("dm", "table", "far")
    assert b"me%***@" in lunmap("--json", "dm", "deps", "far")


def test_a_wrong_login_or_lun_is_refused(guest, stack, kernel, lunmap):
    lun, url = export_with_chap(guest, stack, kernel)
    for bad in lun.url, url.replace(SECRET, "a-wrong-s3cret"):
        assert "Authentication failure" in lunmap("copy", bad, "-", status=1)
    assert "cannot open" in lunmap("copy", url[:-1] + "7", "-", status=1)


def test_a_copy_survives_the_loss_of_its_session(guest, stack, kernel, build, tmp_path):
    guest.run("head -c 32M /dev/zero | tr '\\0' x >/srv/disk")
    lun = stack.export_block(kernel.loop("/srv/disk"), "disk")
    argv = [build / "lunmap", "--state", tmp_path / "state", "copy", lun.url, "-"]

    with subprocess.Popen(argv, stdout=subprocess.PIPE) as copy:
        first = copy.stdout.read(4 * KIB)
        guest.run(f"cd {portal_group(lun)}; echo 0 >enable; echo 1 >enable")
        assert first + copy.stdout.read() == b"x" * 32 * MIB
    assert copy.returncode == 0


def test_holes_of_a_thin_lun_are_made_and_seen(guest, stack, lunmap, tmp_path):
    guest.lunmap("pool create tank --data /srv/tank --size 64M")
    guest.lunmap("volume create tank/vm 64G")
    lun = stack.export("thin", "tank/vm", "64G")
    lunmap("copy", "-", lun.url, stdin=b"x" * len(DATA))
    lunmap("copy", "-", lun.url, stdin=DATA)

    lunmap("copy", lun.url, tmp_path / "back")

    with (tmp_path / "back").open("rb") as back:
        assert back.read(len(DATA)) == DATA
    mapped_sectors = int(guest.lunmap("dm status tank/vm").split()[3])
    assert mapped_sectors * 512 == 3 * MIB + 64 * KIB
