"""`lunmap doctor` on a host that is broken in many ways, and monitoring under tcmu-runner."""

import json
from pathlib import Path

import pytest
from harness import MIB

UNITS = Path(__file__).parents[2] / "config/systemd"
HANDLER = "/run/build/handlers/handler_lunmap.so"
# This guest's service manager is `stack`, and the doctor's mends reach it through service(8).
INIT_SCRIPT = """#!/bin/bash
if [ "$1" = restart ]; then stack stop; fi
stack start
"""


@pytest.fixture
def host(guest):
    guest.put("/run/init-script", INIT_SCRIPT)
    guest.run("chmod +x /run/init-script; mount --bind /run/init-script /etc/init.d/tcmu-runner")
    yield guest
    guest.run("umount /etc/init.d/tcmu-runner")


def examine(guest, checks="", environment=""):
    done = guest.attempt(f"{environment} lunmap --json doctor --timeout 60 {checks}")
    report = json.loads(done.stdout)
    print(*report["findings"], sep="\n")
    assert done.status == (report["failures"] > 0)
    return report["findings"]


def mend(guest, expected, checks="", environment=""):
    """expected has the check, the status and a part of the message of each finding to mend."""
    found = [finding for finding in examine(guest, checks, environment) if finding["fix"]]
    assert [(f["check"], f["status"]) for f in found] == [wish[:2] for wish in expected]
    for finding, (_, _, words) in zip(found, expected, strict=True):
        assert words in finding["message"]
    guest.run("\n".join([environment, *(finding["fix"] for finding in found)]))


def assert_well(guest, checks="", environment=""):
    assert [f for f in examine(guest, checks, environment) if f["fix"]] == []


def test_the_mends_bring_a_bare_host_to_serve_a_lun(host, stack):
    lio = "/sys/kernel/config/target"
    host.run(
        f"rmdir {lio}/iscsi /etc/rtslib-fb-target/pr; rmmod iscsi_target_mod target_core_user;"
        "echo 'install iscsi_target_mod /bin/false' >/etc/modprobe.d/no-iscsi.conf;"
        "umount /sys/kernel/config"
    )
    try:
        bare = [
            ("modules", "failure", "target_core_user is not loaded"),
            ("modules", "warning", "an install line"),
            ("configfs", "failure", "not mounted"),
            ("netlink", "failure", "no family"),
            ("daemon", "failure", "not running"),
            ("handler", "failure", "is missing"),
            ("state", "warning", "no catalogue"),
        ]
        mend(host, bare)
        host.run("echo 1 >/sys/module/target_core_user/parameters/block_netlink")
        mend(
            host, [("netlink", "failure", "blocked"), ("reservations", "warning", "pr is missing")]
        )
    finally:
        host.run(
            "rm -f /etc/modprobe.d/no-iscsi.conf /usr/lib/*/tcmu-runner/handler_lunmap.so;"
            "mountpoint /sys/kernel/config || mount -t configfs configfs /sys/kernel/config;"
            f"mkdir -p {lio}/iscsi /etc/rtslib-fb-target/pr"
        )

    host.lunmap("pool create tank --data /srv/tank --size 4M")
    disk = stack.export("thin", "tank/vm1", "16M").attach()
    findings = {finding["check"]: finding for finding in examine(host)}
    assert {check for check, f in findings.items() if f["status"] != "ok"} == {"boot"}
    assert findings["daemon"]["message"].startswith("tcmu-runner 1.")

    host.run(f"dd if=/dev/urandom of={disk} bs=512k count=7 oflag=direct")
    metrics = host.lunmap("metrics --timeout 60")
    assert f'_bytes_total{{device="tank/vm1",pool="tank",op="write"}} {7 * MIB // 2}\n' in metrics
    host.wait_until("grep 'tank: 12 data blocks are left' /var/log/tcmu-runner.log")

    host.lunmap("volume create tank/vm2 16M")
    client = "iqn.2026-12.org.example:client"
    target = host.lunmap_json("export create tank/vm2 --closed")["target"]
    host.run(f"echo 0 >{lio}/iscsi/{target}/tpgt_1/enable")
    mend(host, [("exports", "failure", "1 of 1 not active")], "exports")
    assert_well(host, "exports")

    stranger = "setpriv --reuid=65534 --regid=65534 --clear-groups"
    fixes = [finding["fix"] for finding in examine(host, "daemon state", stranger)]
    assert fixes == ["sudo lunmap doctor"] * 2

    for command in (
        "allow {} " + client,
        "list",
        "show {}",
        "restore",
        "revoke {} " + client,
        "delete {}",
    ):
        assert isinstance(host.lunmap_json("export " + command.format("tank/vm2")), dict)


def test_the_mends_for_the_daemon_work_under_a_follower(host, stack):
    host.run(f"lunmap pool create tank --data /srv/tank --size 4M; mv {HANDLER} /run/handler")
    follower = host.start("lunmap events --follow >/srv/events")
    try:
        stack.start()
        found = {f["check"]: f["message"] for f in examine(host, "handler dbus") if f["fix"]}
        assert found == {
            "handler": f"{HANDLER} is missing",
            "dbus": "tcmu-runner offers targetcli no user:table",
        }
    finally:
        host.run(f"mv /run/handler {HANDLER}")

    server = host.start("exec lunmap serve --socket /srv/nbd.sock")
    host.wait_until("test -S /srv/nbd.sock -a -S /var/lib/lunmap/control.sock")
    mend(host, [("handler", "failure", "has not loaded")], "handler")
    mend(host, [("state", "failure", "an NBD server owns")])
    server.wait()

    host.run(f"cp {HANDLER} {HANDLER}.bak; install {HANDLER}.bak {HANDLER}")
    old = [("handler", "warning", "second handler"), ("handler", "warning", "runs the old one")]
    mend(host, old, "handler")

    host.run("kill -STOP $(</run/tcmu-runner.pid)")
    mend(host, [("daemon", "failure", "stopped by a signal")], "daemon")
    host.wait_until('lunmap doctor state | grep "owned by process $(</run/tcmu-runner.pid)"')
    assert_well(host)
    (finding,) = examine(host, "dbus", "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/srv/no-bus")
    assert (finding["status"], finding["fix"]) == ("failure", "service dbus start")

    host.run("lunmap volume create tank/a 4M; head -c 3584k /dev/urandom | lunmap copy - @tank/a")
    host.wait_until("grep 'tank data_low' /srv/events")
    follower.stop()


def test_the_mends_for_the_boot_work(guest):
    """systemd itself does not run here, so systemctl works on the files alone."""
    offline = "export SYSTEMD_OFFLINE=1;"
    guest.run(
        "mkdir -p /run/systemd/system; mount -t tmpfs tmpfs /etc/systemd/system;"
        f"cp {UNITS}/lunmap-exports.service /run/systemd/system"
    )
    try:
        stock = [
            ("boot", "warning", "not restarted"),
            ("boot", "warning", "tcmu-runner.service is not enabled"),
            ("boot", "warning", "rtslib-fb-targetctl.service does not wait"),
            ("boot", "warning", "lunmap-exports.service is not enabled"),
        ]
        mend(guest, stock, "boot", offline)
        assert_well(guest, "boot", offline)

        guest.run(
            "cd /etc/systemd/system; rm */zz-lunmap.conf;"
            f"cp {UNITS}/tcmu-runner.conf tcmu-runner.service.d/lunmap.conf;"
            f"cp {UNITS}/targetctl.conf rtslib-fb-targetctl.service.d/lunmap.conf"
        )
        assert_well(guest, "boot", offline)
        guest.put(
            "/etc/systemd/system/tcmu-runner.service.d/override.conf", "[Service]\nRestart=no"
        )
        mend(guest, stock[:1], "boot", offline)
        assert_well(guest, "boot", offline)
    finally:
        guest.run("umount /etc/systemd/system; rm -r /run/systemd")
