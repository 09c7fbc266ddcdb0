"""`lunmap export` against real LIO: who gets in, what lasts, and peace with targetcli."""

import json
import shlex
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
from exports import (
    BLOCK,
    LIO,
    A,
    B,
    assert_refused,
    connect,
    failure,
    identity,
    in_lio,
    names_of,
)
from harness import MIB
from initiator import GOOD, cdb16

SAVED = "/etc/rtslib-fb-target/saveconfig.json"
WRITE_PROTECTED = "7/27/00"
CHAP = ('o\'brien "é"', "a 'sécret'; \"x\"")
MUTUAL = ("target", "another-secret")


@pytest.fixture(autouse=True)
def pool(guest, stack):
    guest.run(
        'lunmap pool create tank --data "/srv/it\'s a \\"pöol\\"" --size 256M; stack start;'
        "lunmap volume create tank/a 64M; lunmap volume create tank/b 64M"
    )


def killed(guest, command, call, nth):
    """Whether the command came as far as its nth such system call, where it is killed."""
    strace = f"strace -o /dev/null -e trace={call} -e inject={call}:signal=KILL:when={nth}"
    return guest.attempt(f"{strace} lunmap {command}; exit").status == 137


def test_the_printed_commands_log_in_with_mutual_chap_and_nobody_else_does(guest):
    me = "iqn.2026-12.org.example:guest"
    options = f"--chap-user {shlex.quote(CHAP[0])} --mutual-user {MUTUAL[0]}"
    create = (
        f"lunmap --json export create tank/a --initiator {me} --initiator {A.upper()} {options} "
        "--chap-secret-file - --mutual-secret-file -"
    )
    export = json.loads(guest.run(create, f"{CHAP[1]}\r\n{MUTUAL[1]}"))
    assert json.loads(guest.run(create, f"{CHAP[1]}\n{MUTUAL[1]}\n")) == export
    assert "differs in CHAP" in guest.attempt(create, "other\nsecrets\n").stderr

    assert_refused(guest, export)
    assert_refused(guest, export, chap=(CHAP[0], "wrong-secret"), mutual=MUTUAL)
    assert_refused(guest, export, chap=CHAP, mutual=(MUTUAL[0], "wrong-secret"))
    assert_refused(guest, export, B, chap=CHAP, mutual=MUTUAL)
    with connect(guest, export, chap=CHAP, mutual=MUTUAL) as initiator:
        assert identity(initiator) == (export["serial"], export["wwid"])

    secrets = f"CHAP_SECRET={shlex.quote(CHAP[1])} MUTUAL_SECRET={MUTUAL[1]}"
    guest.run("; ".join(["stack initiator", secrets, *export["login"]]))
    disk = guest.run(f"stack login {export['target']}")
    device = f"/sys/block/{disk.removeprefix('/dev/')}"
    assert guest.run(f"cat {device}/device/wwid") == export["wwid"]
    assert guest.run(f"cat {device}/queue/optimal_io_size") == str(MIB)
    guest.run(
        "head -c 5M /dev/urandom >/srv/data;"
        f"dd if=/srv/data of={disk} bs=4M oflag=direct; cmp -n 5M /srv/data {disk}"
    )
    assert guest.pool_used("tank") == 5 * MIB
    guest.run(f"blkdiscard {disk}")
    guest.wait_until(lambda: guest.pool_used("tank") == 0)

    shown = guest.run(
        "lunmap export show tank/a; lunmap --json export list; lunmap --json export restore;"
        "cat /var/log/tcmu-runner.*; dmesg"
    )
    assert f"{me}, mutual CHAP as {CHAP[0]}, logged in" in shown
    assert "cret'" not in shown and MUTUAL[1] not in shown
    guest.lunmap("volume snapshot tank/a s")
    assert "an initiator" in failure(guest, "volume rollback tank/a s")


def test_revoking_fences_one_initiator_and_the_lun_follows_its_device(guest):
    export = guest.lunmap_json("export create tank/a --closed")
    assert_refused(guest, export)
    guest.run(f"lunmap export allow tank/a {A}; lunmap export allow tank/a {B} --read-only")

    with connect(guest, export) as a, connect(guest, export, B) as b:
        assert (a.write(0, BLOCK), b.write(0, bytes(512))) == (GOOD, WRITE_PROTECTED)
        guest.put(f"{LIO}/iscsi/{export['target']}/tpgt_1/param/TargetAlias", "renamed")
        guest.lunmap(f"export revoke tank/a {A}")
        guest.wait_until(a.is_cut_off, timeout=30)
        for _ in range(2):
            guest.run(f"lunmap export revoke tank/a {A}; lunmap export allow tank/a {B}")
        assert_refused(guest, export)
        assert (b.read(0), b.write(1, BLOCK)) == (BLOCK, GOOD)

        guest.run("lunmap volume resize tank/a 96M; lunmap export restore")
        assert (b.test_unit_ready(), b.size()) == ("6/2A/09", 96 * MIB)
        assert "export delete" in failure(guest, "volume delete tank/a")

    guest.run("lunmap export delete tank/a; lunmap export delete tank/a")
    assert in_lio(guest) == []
    again = guest.lunmap_json("export create tank/a --open --read-only --block-size 4K")
    assert [again[key] for key in ("target", "wwid")] == [export["target"], export["wwid"]]
    with connect(guest, again, B) as b:
        # LIO itself would let through the two that carry no data.
        for cdb in (bytes([0x04, 0, 0, 0, 0, 0]), cdb16(0x93, 0, 1, flags=0x01)):
            assert b.attempt(cdb).outcome == WRITE_PROTECTED
        assert b.run(bytes([0x1A, 0, 0x3F, 0, 255, 0]), receive=255)[2] & 0x80
        assert b.run(cdb16(0x88, 0, 1), receive=4096)[:1024] == 2 * BLOCK


@pytest.mark.slow
def test_a_write_that_was_under_way_does_not_land_after_revoke(guest):
    export = guest.lunmap_json(f"export create tank/a --initiator {A}")
    mapping = f"{LIO}/iscsi/{export['target']}/tpgt_1/acls/{A}/lun_0"
    guest.lunmap("dm suspend tank/a")
    with ThreadPoolExecutor() as threads:
        threads.submit(connect(guest, export).write, 0, BLOCK)
        guest.wait_until(f"grep -qx 1 {mapping}/statistics/scsi_auth_intr/num_cmds", timeout=60)
        # This waits until the write, which the suspension holds, has failed at its deadline.
        guest.lunmap(f"export revoke tank/a {A}")
        guest.lunmap("dm resume tank/a")
    guest.run("lunmap copy @tank/a /srv/a; cmp -n 512 /srv/a /dev/zero")


def test_a_stale_save_lets_nobody_back_in_and_other_targets_are_left_alone(guest, stack):
    foreign = stack.export("thin", "tank/mine", "16M")
    theirs = [foreign.iqn, foreign.name]
    guest.put("/srv/a secret", CHAP[1])
    chap = f"--chap-user {shlex.quote(CHAP[0])} --chap-secret-file '/srv/a secret'"
    kept = guest.lunmap_json(f"export create tank/a --initiator {A} --initiator {B} {chap}")
    gone = guest.lunmap_json("export create tank/b --open --target iqn.2026-12.org.example:gone")
    guest.run(f"targetctl save; cp {SAVED} /srv/stale.json")
    guest.run(f"lunmap export revoke tank/a {B}; lunmap export delete tank/b")

    def assert_as_in_catalogue():
        assert in_lio(guest) == sorted(names_of(kept) + theirs)
        assert_refused(guest, kept, B, chap=CHAP)
        assert_refused(guest, kept)
        with connect(guest, kept, chap=CHAP) as initiator:
            assert identity(initiator) == (kept["serial"], kept["wwid"])

    # The order of a boot. Nobody gets in even before lunmap's turn.
    assert guest.run("targetctl restore 2>&1") == ""
    assert_as_in_catalogue()
    with connect(guest, kept, chap=CHAP) as initiator:
        assert guest.lunmap_json("export restore")["removed"] == 0
        assert initiator.test_unit_ready() == GOOD

    guest.run("targetctl restore /srv/stale.json")
    assert in_lio(guest) == sorted(names_of(kept, gone) + theirs)
    assert guest.lunmap_json("export restore")["removed"] == 2
    assert_as_in_catalogue()

    assert "did not make" in failure(guest, f"export create tank/b --open --target {foreign.iqn}")
    assert "cannot listen" in failure(guest, "export create tank/b --open --portal 127.0.0.1")
    assert [export["name"] for export in guest.lunmap_json("export list")["exports"]] == ["tank/a"]
    assert_as_in_catalogue()


def test_sixteen_at_once_with_names_that_look_alike_are_all_distinct(guest):
    names = ["a_b", "a+b", "a-b", "a.b", "A.b", "x" * 128, "x" * 127 + "y", *"123456789"]
    guest.run(
        "xargs -P 16 -I % sh -ec 'lunmap volume create tank/% 1M;"
        "lunmap export create tank/% --open --portal 0.0.0.0 --portal ::1 --portal [::1]:3261'",
        "\n".join(names),
    )
    exports = guest.lunmap_json("export list")["exports"]
    assert in_lio(guest) == names_of(*exports)
    assert len(set(in_lio(guest))) == 2 * len(names)
    for export in exports:
        assert export["portals"] == ["0.0.0.0:3260", "[::1]:3260", "[::1]:3261"]
        with connect(guest, export) as initiator:
            assert identity(initiator) == (export["serial"], export["wwid"])
    guest.run(f"targetctl save; grep -q {exports[0]['target']} {SAVED}")

    guest.run("xargs -P 16 -I % lunmap export delete tank/%", "\n".join(names))
    assert in_lio(guest) == []
    saved = json.loads(guest.get(SAVED))
    assert (saved["targets"], saved["storage_objects"]) == ([], [])


def test_without_tcmu_runner_access_can_only_narrow_and_nothing_hangs(guest, stack):
    export = guest.lunmap_json(f"export create tank/a --initiator {A}")
    other = guest.start(
        "export LUNMAP_STATE=/srv/other; lunmap dm create d --table '0 8 zero';"
        "lunmap export restore"
    )
    with connect(guest, export) as initiator:
        register = struct.pack(">QQ4xB3x", 0, 0xBEEF, 1)  # with APTPL
        assert initiator.attempt(struct.pack(">BB3xIx", 0x5F, 0, 24), register).outcome == GOOD
    guest.run("stack clear; lunmap export restore")
    with connect(guest, export) as initiator:
        keys = initiator.run(struct.pack(">BB5xHx", 0x5E, 0, 16), receive=16)
        assert keys[8:] == register[8:16]
    assert "does not serve /srv/other" in other.wait(check=False).stderr
    assert in_lio(guest) == names_of(export)

    stack.stop()
    assert "systemctl start" in failure(guest, "export create tank/b --open")
    guest.lunmap(f"export revoke tank/a {A}")
    assert_refused(guest, export)
    assert killed(guest, "export delete tank/a", "rmdir", 1)
    assert in_lio(guest) == names_of(export)
    for _ in range(2):
        assert "systemctl start" in failure(guest, "export delete tank/a")
        assert in_lio(guest) == [export["backstore"]]
    guest.run("stack start; lunmap export delete tank/a; lunmap volume delete tank/a")
    assert in_lio(guest) == []


@pytest.mark.slow
def test_a_command_killed_at_any_step_is_mended_by_a_retry_or_by_restore(guest):
    create = f"export create tank/a --initiator {A} --chap-user u --chap-secret-file /srv/secret"
    guest.put("/srv/secret", CHAP[1])
    export = guest.lunmap_json(create)
    group = f"{LIO}/iscsi/{export['target']}/tpgt_1"
    files = f"{group}/{{enable,attrib/*,param/*,acls/*/auth/*,acls/*/lun_0/write_protect,np/*/*}}"
    settings = f"grep -H '' {files}; cat {group}/acls/*/lun_0/*/*/wwn/vpd_unit_serial"
    whole = guest.run(settings)
    guest.lunmap("export delete tank/a")

    steps = [("mkdir", n) for n in (5, 6, 7, 8, 10)] + [("symlink", 1), ("symlink", 2)]
    steps += [("write", n) for n in (1, 4, 5, 6, 9, 15, 16)]
    removals = [("rmdir", n) for n in range(1, 8)]
    for number, step in enumerate(steps):
        assert killed(guest, create, *step), step
        mended = guest.run(f"lunmap {create if number % 2 else 'export restore'} >&2; {settings}")
        assert mended == whole, step
        if number < len(removals):
            assert killed(guest, "export delete tank/a", *removals[number])
            guest.lunmap("export restore")
        else:
            guest.lunmap("export delete tank/a")
        assert in_lio(guest) == [], step
