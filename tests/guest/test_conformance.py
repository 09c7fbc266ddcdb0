"""libiscsi's SCSI suites over real iSCSI, on every backstore.

An emulated guest needs milliseconds for each of some 50,000 commands. So the backstores are tested
side by side, and only thin runs the suites that differ from another in nothing but CDB length.
LUNMAP_CONFORMANCE=full runs them on all.
"""

import os
import re
import runpy
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from guest.machine import SCRIPTS

conformance = runpy.run_path(str(SCRIPTS / "conformance"))

LEAST_PASSED_ON_THIN = 170
# The kernel answers these itself, whatever the backstore.
MAY_FAIL = {"Reserve6.Logout", "Reserve6.ITNexusLoss"}
SHORTER_TWINS = r"(Read|Write|Verify|WriteVerify|WriteSame|Prefetch)(6|10|12)"

SET_UP = """
lunmap pool create tank --data /srv/tank.img --size 1G
lunmap volume create tank/dest 128M
for name in origin tracked source; do
    echo "$name" >/srv/$name.img
    truncate -s 128M /srv/$name.img
done
lunmap disk add origin /srv/origin.img
lunmap clone create clone --source /srv/source.img --dest @tank/dest --paused
"""
CFGSTRINGS = {
    "thin": "tank/thin",
    "snapshot": "snapshot;origin=@origin;store=/srv/snapshot.cow;size=256M",
    "era": "era;origin=/srv/tracked.img",
    "clone": "clone",  # paused, or it would soon be a linear device
}


def run_suites(url: str, is_full: bool, log: Path) -> dict[str, set[str]]:
    """Returns the tests by outcome."""
    results: dict[str, set[str]] = {"passed": set(), "failed": set(), "skipped": set()}
    for suite, tests in conformance["list_suites"]().items():
        if not is_full and re.fullmatch(SHORTER_TWINS, suite):
            continue
        command = ["stdbuf", "-oL", "iscsi-test-cu", "-d", "-v", "-t", f"SCSI.{suite}", url]
        output = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace", timeout=900
        ).stdout
        with log.open("a") as file:
            file.write(output)
        for test in tests:
            results[conformance["outcome"](test, output)].add(f"{suite}.{test}")
    return results


@pytest.mark.slow
def test_nothing_fails_on_any_backstore_but_what_the_kernel_answers(guest, stack, tmp_path):
    guest.run(SET_UP)
    urls = {kind: stack.export(kind, text, "128M").url for kind, text in CFGSTRINGS.items()}

    def run(kind):
        is_full = kind == "thin" or os.environ.get("LUNMAP_CONFORMANCE") == "full"
        return run_suites(urls[kind], is_full, tmp_path / f"{kind}.log")

    with ThreadPoolExecutor(len(urls)) as threads:
        results = dict(zip(urls, threads.map(run, urls), strict=True))

    for kind, outcomes in results.items():
        print(kind, ", ".join(f"{len(tests)} {outcome}" for outcome, tests in outcomes.items()))
        print("  failed:", *sorted(outcomes["failed"]))
    for kind, outcomes in results.items():
        assert outcomes["failed"] <= MAY_FAIL, f"see {tmp_path}/{kind}.log"
        assert {"Write16.Simple", "CompareAndWrite.Simple"} <= outcomes["passed"]
    assert len(results["thin"]["passed"]) >= LEAST_PASSED_ON_THIN
