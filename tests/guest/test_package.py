"""The Debian package, built from a clone, on a fresh Debian under systemd.

The tests share one installation, which the last of them removes.
"""

import itertools
import os
import subprocess
from pathlib import Path

import pytest
from guest.machine import IQN_PREFIX, OPEN_TARGET, SCRIPTS, Guest, SystemdGuest

pytestmark = pytest.mark.slow

CLIENT = f"{IQN_PREFIX}:client"
USER, SECRET = "alice", "open-sesame-1234"
UNITS = ["tcmu-runner", "rtslib-fb-targetctl", "lunmap-exports"]
# The jobs run side by side unless the units are ordered, as in a shutdown.
STOP = f"systemctl stop {' '.join(reversed(UNITS))}"
CHECKSUMS = "find /var/lib/lunmap /srv -type f | sort | xargs cksum"


def on_host(*argv, check=True, **environment):
    done = subprocess.run(
        argv, env=os.environ | environment, capture_output=True, errors="backslashreplace"
    )
    assert done.returncode == 0 or not check, done.stdout[-4000:] + done.stderr[-4000:]
    return done


@pytest.fixture(scope="module")
def package(tmp_path_factory) -> Path:
    clone = tmp_path_factory.mktemp("package") / "clone"
    on_host("git", "clone", SCRIPTS.parent.as_uri(), clone)
    built = on_host(clone / "scripts/package", DEB_BUILD_OPTIONS="noautodbgsym")
    return Path(built.stdout.strip())


@pytest.fixture(scope="module")
def installed(package, shared_guest):
    image = package.with_name("root.img")
    on_host(SCRIPTS / "guest-image", package, image)
    shared_guest.close()  # or this guest would queue behind it for ever
    with SystemdGuest(image) as guest:
        guest.run(f"test ! -e {SCRIPTS}; test ! -e /usr/bin/tcmu-runner")
        guest.run(f"echo InitiatorName={CLIENT} >/etc/iscsi/initiatorname.iscsi")
        # An emulated guest on a busy host can miss the default five-second pings.
        guest.put("/etc/iscsi/iscsid.conf", "node.conn[0].timeo.noop_out_interval = 0\n")
        guest.run("systemctl start iscsid.socket")
        said = guest.run(f"apt-get install -y /root/{package.name} 2>&1", timeout=900)
        assert "Could not execute systemctl" not in said, said
        guest.run("test -s /var/lib/lunmap/catalogue.db; sync")
        yield guest
    image.unlink()


@pytest.fixture
def guest(installed):
    installed.transcript.clear()
    yield installed
    print(installed.attempt(f"journalctl -b -n 80 -u {' -u '.join(UNITS)}").stdout)


def unit_property(guest: Guest, unit: str, name: str) -> str:
    return guest.run(f"systemctl show --value -p {name} {unit}")


def export_new_volume(guest: Guest, pool: str) -> str:
    """The three commands that follow the installation. Returns the target."""
    guest.lunmap(f"pool create {pool} --data /srv/{pool}.img --size 128M")
    guest.lunmap(f"volume create {pool}/vm1 64M")
    chap = f"--chap-user {USER} --chap-secret-file -"
    guest.run(f"lunmap export create {pool}/vm1 --initiator {CLIENT} {chap}", SECRET)
    return guest.lunmap_json(f"export show {pool}/vm1")["target"]


def log_in(guest: Guest, target: str) -> str:
    """Logs in with open-iscsi and CHAP, and returns the disk."""
    node = f"iscsiadm -m node -T {target} -p 127.0.0.1"
    settings = {"authmethod": "CHAP", "username": USER, "password": SECRET}
    updates = " ".join(f"-n node.session.auth.{key} -v {value}" for key, value in settings.items())
    guest.run(f"{node} -o new; {node} -o update {updates}; {node} --login")
    disk = f"/dev/disk/by-path/ip-127.0.0.1:3260-iscsi-{target}-lun-0"
    guest.wait_until(f"test -b {disk}")
    return disk


def url(guest: Guest, target: str, credentials: str = "") -> str:
    return f"iscsi://{credentials}127.0.0.1:{guest.port}/{target}/0"


def refusal(guest: Guest, target: str, initiator: str, secret: str) -> str:
    address = url(guest, target, f"{USER}%{secret}@")
    done = on_host("iscsi-inq", "-i", initiator, address, check=False)
    return done.stdout + done.stderr if done.returncode else ""


def check_from_nothing_to_a_file(guest: Guest, pool: str) -> None:
    target = export_new_volume(guest, pool)
    assert refusal(guest, target, CLIENT, SECRET) == ""
    assert "Authentication failure" in refusal(guest, target, CLIENT, "not-the-secret-1")
    assert "Authorization failure" in refusal(guest, target, f"{IQN_PREFIX}:stranger", SECRET)

    disk = log_in(guest, target)
    guest.run(
        f"mkfs.ext4 -q {disk}; mount {disk} /mnt; echo kept in {pool} >/mnt/file; umount /mnt"
    )
    guest.run(f"iscsiadm -m node -T {target} --logout")
    guest.lunmap(f"copy @{pool}/vm1 /tmp/{pool}.copy")
    assert guest.run(f"debugfs -R 'cat file' /tmp/{pool}.copy") == f"kept in {pool}"
    assert pool in guest.run("targetcli ls /pools")


def test_four_commands_lead_to_a_lun_that_only_its_initiator_can_use(guest):
    check_from_nothing_to_a_file(guest, "first")
    assert guest.lunmap("--version") == guest.run("dpkg-query -Wf '${Package} ${Version}' lunmap")
    # Without this folder, LIO fails every persistent reservation.
    guest.run('test -d "$(</sys/kernel/config/target/dbroot)/pr"')


def test_the_doctor_finds_nothing_to_mend(guest):
    guest.lunmap("doctor --strict")


def identity(guest: Guest, target: str) -> list[str]:
    pages = ["-c", "128"], ["-c", "131"]
    return [on_host("iscsi-inq", "-e", "1", *page, url(guest, target)).stdout for page in pages]


def qemu_io(guest: Guest, target: str, *commands: str) -> None:
    options = [word for command in commands for word in ("-c", command)]
    on_host("qemu-io", "-f", "raw", *options, url(guest, target))


def export_every_kind(guest: Guest) -> list[str]:
    """Returns the targets. Each device starts with a MiB of the byte "o".

    The four kinds are in the catalogue alone, one more LUN is only in targetcli's saved
    configuration, and one is in both.
    """
    devices = ["kinds/thin", "snap", "tracked", "cloned", "kinds/both"]
    saved = f"{IQN_PREFIX}:saved"
    guest.run("""
        cd /srv
        head -c 1M /dev/zero | tr '\\0' o >old.img; truncate -s 8M old.img; cp old.img tracked.img
        cp old.img origin.img; cp old.img source.img; sync
        lunmap pool create kinds --data kinds.img --size 64M
        lunmap volume create kinds/thin 8M --origin old.img
        lunmap volume snapshot kinds/thin saved
        lunmap disk add origin origin.img
        lunmap snapshot create snap --origin @origin --store snap.cow --size 4M
        lunmap disk add tracked tracked.img
        lunmap era enable tracked
        lunmap clone create cloned --source source.img --dest cloned.img --paused
        lunmap volume snapshot kinds/thin both
        lunmap export create kinds/both --open
    """)
    guest.run(
        "targetcli",
        f"""/backstores/user:thin create saved 8M kinds/saved
        /iscsi create {saved}
        /iscsi/{saved}/tpg1/luns create /backstores/user:thin/saved
        /iscsi/{saved}/tpg1 set attribute {OPEN_TARGET}
        exit
        """,
    )
    # targetcli does not flush what it saves.
    guest.run("sync /etc/rtslib-fb-target/saveconfig.json")
    exports = [guest.lunmap_json(f"export create {name} --open") for name in devices]
    return [export["target"] for export in exports] + [saved]


def test_every_kind_of_lun_returns_after_a_power_cut(guest):
    targets = export_every_kind(guest)
    identities = [identity(guest, target) for target in targets]
    assert len({serial for serial, _ in identities}) == len(targets)
    for number, target in enumerate(targets, 1):
        qemu_io(guest, target, f"write -P {number} 512k 1M", "flush")

    guest.reboot()

    assert [identity(guest, target) for target in targets] == identities
    for number, target in enumerate(targets, 1):
        qemu_io(guest, target, f"read -P {ord('o')} 0 512k", f"read -P {number} 512k 1M")
    kinds = [guest.lunmap(f"dm table {name}").split()[2] for name in ("tracked", "cloned")]
    assert kinds == ["era", "clone"]
    for first, second in itertools.pairwise(UNITS):
        ready = unit_property(guest, first, "ActiveEnterTimestampMonotonic")
        started = unit_property(guest, second, "InactiveExitTimestampMonotonic")
        assert 0 < int(ready) <= int(started)
    assert guest.run("systemctl --failed --no-legend") == ""


def test_a_killed_daemon_and_an_upgrade_cost_initiators_only_a_pause(guest, package):
    target = export_new_volume(guest, "busy")
    disk = log_in(guest, target)
    writer = guest.start(f"""
        for ((n = 0; n < 16384; n++)); do
            printf '%4095d\\n' $n |
                dd of={disk} bs=4096 seek=$n iflag=fullblock oflag=direct status=none
            echo $EPOCHSECONDS >>/run/written
            [ ! -e /run/enough ] || exit 0
            sleep 0.5
        done""")

    def write_times():
        return list(map(int, guest.get("/run/written").split()))

    def writes_go_on_under_a_new_daemon(old_pid):
        guest.wait_until(
            lambda: unit_property(guest, "tcmu-runner", "MainPID") not in ("0", old_pid)
        )
        before = len(write_times())
        guest.wait_until(lambda: not writer.running or len(write_times()) > before + 1)
        assert writer.running, writer.wait(check=False).stderr

    guest.wait_until("test -e /run/written")
    guest.run("dmesg -C")
    pid = unit_property(guest, "tcmu-runner", "MainPID")
    guest.run(f"kill -KILL {pid}")
    writes_go_on_under_a_new_daemon(pid)

    # To dpkg alone, the state directory looks as if it had failed to mount. It must stay empty.
    pid = unit_property(guest, "tcmu-runner", "MainPID")
    upgrade = f"mount -t tmpfs none /var/lib/lunmap; dpkg -i /root/{package.name} >&2"
    assert guest.run(f"unshare --mount sh -ec '{upgrade}; ls -A /var/lib/lunmap'") == ""
    writes_go_on_under_a_new_daemon(pid)

    guest.run("touch /run/enough")
    writer.wait()
    times = write_times()
    print("longest pause:", max(b - a for a, b in itertools.pairwise(times)), "s")
    count = len(times)
    written = guest.run(f"dd if={disk} bs={4096 * count} count=1 iflag=direct status=none")
    assert list(map(int, written.split())) == list(range(count))
    assert "conn error" not in guest.run("dmesg")
    guest.run(f"iscsiadm -m node -T {target} --logout")


def test_exports_outlast_targetcli_s_unit_and_the_daemon_stops_last(guest):
    target = export_new_volume(guest, "order")
    guest.run("systemctl restart rtslib-fb-targetctl")
    guest.wait_until("systemctl is-active lunmap-exports")
    assert refusal(guest, target, CLIENT, SECRET) == ""

    guest.run(STOP)
    cleared = unit_property(guest, "rtslib-fb-targetctl", "InactiveEnterTimestampMonotonic")
    stopping = unit_property(guest, "tcmu-runner", "ActiveExitTimestampMonotonic")
    assert 0 < int(cleared) <= int(stopping)
    assert [unit_property(guest, unit, "Result") for unit in UNITS] == ["success"] * len(UNITS)
    assert "user_" not in guest.run("ls /sys/kernel/config/target/core")
    guest.run("systemctl start rtslib-fb-targetctl")
    guest.wait_until("systemctl is-active lunmap-exports")
    assert refusal(guest, target, CLIENT, SECRET) == ""


def install_from_source(guest: Guest, package: Path) -> None:
    """As docs/install.md says, but with the clone's objects, which are compiled already."""
    build, staged = package.parent / "lunmap-source/build-debian", package.parent / "staged"
    on_host("cmake", "-U", "LM_*_DIR", "-U", "CMAKE_INSTALL_*", build)
    on_host("cmake", "--install", build, "--strip", DESTDIR=str(staged))
    archive = subprocess.check_output(["tar", "-C", staged, "-c", "usr"])
    guest.run("tar -C / -x --no-same-owner --no-overwrite-dir", archive)
    guest.run("""
        lunmap init
        systemctl daemon-reload
        systemctl restart tcmu-runner
        systemctl enable --now lunmap-exports""")


def test_a_purge_keeps_everything_for_a_build_from_source(guest, package):
    target = export_new_volume(guest, "kept")
    guest.run("echo still here | lunmap copy - @kept/vm1")
    guest.run(STOP)
    before = guest.run(CHECKSUMS)
    assert "catalogue.db" in before and "/srv/kept.img" in before

    guest.run("dpkg --purge lunmap")
    assert guest.run(CHECKSUMS) == before
    assert guest.run("find /usr /etc/systemd -iname '*lunmap*'") == ""

    install_from_source(guest, package)
    assert guest.run("command -v lunmap") == "/usr/local/bin/lunmap"
    assert guest.run(f"head -c 10 {log_in(guest, target)}") == "still here"
    check_from_nothing_to_a_file(guest, "built")
