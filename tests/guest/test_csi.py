"""The CSI driver on the real stack. The scenarios are Go tests, in csi/tests/guest."""

import re
import shlex
import subprocess

import pytest
from guest.machine import SCRIPTS

SOURCE = SCRIPTS.parent / "csi"
TESTS = re.findall(
    r"(?m)^func Test(?!Main|Sanity)(\w+)",
    "".join(path.read_text() for path in sorted(SOURCE.glob("tests/guest/*_test.go"))),
)


@pytest.fixture(scope="module")
def programs(build):
    program, tests = build / "lunmap-csi", build / "lunmap-csi-guest.test"
    subprocess.run([SCRIPTS / "build-csi"], check=True)
    script = '. "$0"; need_go; run_go test -trimpath -c -tags guest -o "$1" ./tests/guest'
    subprocess.run(["bash", "-ec", script, SCRIPTS / "common.sh", tests], check=True)
    return program, tests


def run_go_test(programs, guest, name, *options):
    install = ["cp", "-u", *map(str, programs), "/usr/local/bin"]
    test = [programs[1].name, "-test.v", "-test.timeout=15m", f"-test.run=^Test{name}$", *options]
    result = guest.attempt(f"{shlex.join(install)}; {shlex.join(test)}", timeout=1000)
    print(result.stdout, result.stderr)
    assert result.status == 0
    assert f"--- PASS: Test{name} " in result.stdout
    return result.stdout


@pytest.mark.parametrize("name", TESTS)
def test_scenario(programs, guest, name):
    run_go_test(programs, guest, name)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["Mount", "Block"])
def test_csi_sanity(programs, guest, mode):
    output = run_go_test(programs, guest, f"Sanity{mode}", "-ginkgo.no-color")
    # Exact, so that a capability which goes missing cannot pass as a few more skips.
    assert "-- 92 Passed | 0 Failed | 1 Pending | 10 Skipped" in output
