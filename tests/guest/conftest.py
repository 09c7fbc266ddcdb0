"""Fixtures for tests against real LIO. One guest serves the whole run, wiped between tests."""

import os
import subprocess
from pathlib import Path

import pytest
from guest.machine import SCRIPTS, Guest, GuestError, make_disk
from harness import KernelDm, Stack

LOGS = "tail -n 60 /var/log/tcmu-runner.* || true; echo '==> dmesg <=='; dmesg | tail -n 40"
CLEAR_LOGS = "truncate -c -s 0 /var/log/tcmu-runner.{log,out}; dmesg -C"


@pytest.fixture(scope="session")
def build() -> Path:
    return Path(os.environ.get("LUNMAP_BUILD", SCRIPTS.parent / "build")).resolve()


@pytest.fixture(scope="session")
def shared_guest(build, tmp_path_factory):
    subprocess.run([SCRIPTS / "guest-kernel", "--dm-clone"], check=True, stdout=subprocess.DEVNULL)
    guest = Guest(build, tmp_path_factory.mktemp("guest") / "disk.img")
    yield guest
    guest.close()
    guest.disk.unlink(missing_ok=True)


@pytest.fixture
def guest(shared_guest):
    """The guest, with nothing exported, tcmu-runner stopped, and /srv and /mnt empty."""
    guest = shared_guest
    if not guest.alive:
        make_disk(guest.disk)
        guest.reboot()
    guest.transcript.clear()
    yield guest
    try:
        guest.run(f"stack wipe {guest.agent_pid}; {CLEAR_LOGS}", timeout=150)
    except GuestError as error:
        logs = read_logs(guest)
        guest.close()
        pytest.fail(
            f"cleaning up failed, so the next test gets a new guest: {error}\n{logs}", False
        )


@pytest.fixture
def stack(guest) -> Stack:
    return Stack(guest)


@pytest.fixture
def kernel(guest) -> KernelDm:
    return KernelDm(guest)


def read_logs(guest: Guest) -> str:
    try:
        return guest.attempt(LOGS, timeout=30).stdout
    except GuestError as error:
        return str(error)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item, call):
    report = (yield).get_result()
    guest = item.funcargs.get("guest")
    if report.failed and guest and call.when != "teardown":
        report.sections.append(("guest commands", "\n".join(guest.transcript[-60:])))
        report.sections.append(("guest logs", read_logs(guest)))
