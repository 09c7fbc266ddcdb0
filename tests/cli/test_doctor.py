"""`lunmap doctor` on pools and devices. Its checks of the host are tested in the guest."""

import json
import os
import subprocess
from typing import Any

from conftest import BUILD, MIB, TIMEOUT, Lunmap, wait_until
from nbd_peer import Nbdkit, qemu_io

DOCTOR = "doctor pools devices"


def complaints(lunmap: Lunmap) -> list[Any]:
    done = lunmap.attempt("--json " + DOCTOR)
    report = json.loads(done.stdout)
    assert done.returncode == (report["failures"] > 0)
    found = [finding for finding in report["findings"] if finding["fix"]]
    assert len(found) == report["failures"] + report["warnings"]
    return found


def mend(lunmap: Lunmap, expected: dict[str, str]) -> None:
    """expected maps the start of each message to its status."""
    found = complaints(lunmap)
    assert len(found) == len(expected), found
    for finding, (start, status) in zip(found, expected.items(), strict=True):
        assert (finding["message"][: len(start)], finding["status"]) == (start, status)
        environment = {"PATH": f"{BUILD}:{os.environ['PATH']}", "LUNMAP_SYSLOG": ""}
        subprocess.run(finding["fix"], shell=True, env=environment, timeout=TIMEOUT, check=True)  # noqa: S602
    assert complaints(lunmap) == []


def test_the_mends_for_want_of_space_work(lunmap: Lunmap) -> None:
    for pool in "full", "tight":
        lunmap(f"pool create {pool} --data {pool} --size 4M")
        lunmap(f"volume create {pool}/a 8M")
    lunmap("disk add db", lunmap.file("db", 8 * MIB))
    for name, size in ("lost", "512K"), ("near", "1M"), ("over", "2M"):
        lunmap(f"snapshot create {name} --origin @db --store {name} --size {size} --max-size 0")
    lunmap("dm create z --table '0 8 zero'")
    assert complaints(lunmap) == []

    lunmap.write("tight/a", b"x" * (7 * MIB // 2))
    assert "WARNING  pools         tight: 88% full" in lunmap(DOCTOR)
    assert "0 failures and 1 warning" in lunmap.fails(DOCTOR + " --strict")

    lunmap.write("full/a", b"x" * 4 * MIB)
    lunmap.write("db", b"x" * (7 * MIB // 8))
    lunmap("dm suspend z")
    expected = {"full: full": "failure", "tight: 88% full": "warning", "lost: invalid": "warning"}
    mend(lunmap, expected | {"near: its store is 9": "warning", "z: suspended": "warning"})


def test_the_mends_for_failed_disks_work(alone: Lunmap) -> None:
    def failing(name: str) -> Nbdkit:
        trigger = alone.directory / "fail"
        parameters = "error-pwrite-rate=1", f"error-pwrite-file={trigger}"
        return Nbdkit(alone.file(name, 16 * MIB), "--filter=error", parameters=parameters)

    with failing("metadata") as metadata, failing("leg") as leg:
        alone("pool create late --data late --size 4M")
        os.rename("late", "away")
        alone.start_owner()
        alone("pool create tank --data tank --size 4M --metadata", metadata.url)
        alone("volume create tank/a 4M")
        legs = f"2 {alone.file('good', MIB)} 0 {leg.url} 0"
        alone("dm create m --table", f"0 2048 mirror core 2 64 nosync {legs} 1 handle_errors")
        (finding,) = complaints(alone)
        assert finding["message"].startswith("late: 'late' is unavailable")
        os.rename("away", "late")

        trigger = alone.file("fail", 0)
        alone.fails("volume create tank/b 4M")
        assert qemu_io(alone.socket, "m", "write 0 4k")
        trigger.unlink()
        wait_until(lambda: len(complaints(alone)) == 2)
        mend(alone, {"tank: ": "failure", "m: 1 of its 2 legs failed": "warning"})
        alone.write("tank/a", b"x" * 4096)
        alone.stop_owner()


def test_a_damaged_catalogue_fails_every_check_that_needs_it(alone: Lunmap) -> None:
    alone("pool create tank --data tank --size 4M")
    (alone.state / "catalogue.db").write_bytes(b"x" * 8192)
    assert [finding["status"] for finding in complaints(alone)] == ["failure"] * 2


def test_an_unknown_check_is_misuse(alone: Lunmap) -> None:
    assert "no check 'pool'" in alone.fails("doctor pool", status=2)
