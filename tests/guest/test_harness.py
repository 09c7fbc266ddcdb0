"""The harness itself, on the kernel's targets and tcmu-runner's own qcow handler."""

import random
import subprocess

import pytest
from guest.machine import GuestError
from harness import MIB


def test_commands_carry_bytes_and_failures_back(guest):
    content = random.Random(1).randbytes(2 * MIB)
    guest.put("/srv/file", content)
    assert guest.get("/srv/file") == content

    with pytest.raises(GuestError, match="exit status 1"):
        guest.run("false | cat; true")
    with pytest.raises(GuestError, match="still running"):
        guest.run("sleep 600", timeout=0.5)


def test_every_initiator_sees_the_same_lun(guest, stack):
    guest.run("truncate -s 16M /srv/raw.img")
    lun = stack.export("qcow", "/srv/raw.img", "16M")
    subprocess.run(["qemu-io", "-f", "raw", "-c", "write -P 0x41 0 4k", lun.url], check=True)
    stack.restart(kill=True)

    for disk in lun.login(), lun.attach():
        assert guest.run(f"head -c 4 {disk}") == "AAAA"
    lun.delete()
    assert guest.run("ls /sys/block | grep -c ^sd || true") == "0"


def test_a_failed_targetcli_command_fails_the_test(guest, stack):
    guest.run("truncate -s 16M /srv/raw.img")
    with pytest.raises(GuestError, match="No such path /nowhere"):
        stack.export_with_targetcli("qcow", "raw", "16M", "/srv/raw.img", "/nowhere ls")


def test_the_kernel_has_dm_clone(guest, kernel):
    devices = " ".join(kernel.loop(f"/srv/{name}", "8M") for name in ("meta", "dest", "source"))
    kernel.create("clone", f"0 16384 clone {devices} 128 1 no_hydration")
    assert kernel.status("clone")[3] == "0/128"
