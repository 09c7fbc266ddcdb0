"""Clones, from files and from a real NBD server."""

import random
import subprocess
from pathlib import Path

from conftest import GIB, KIB, MIB, wait_until
from nbd_peer import Nbdkit, finish_load, qemu_io, start_verifying_load

SIZE = 16 * MIB + 512
DATA = random.Random(1).randbytes(4 * MIB)
CONTENT = DATA + bytes(SIZE - len(DATA))
CREATE = "clone create vm --source base.img --dest vm.img"


def add_source(lunmap):
    return lunmap.file("base.img", SIZE, DATA)


def add_volume(lunmap):
    lunmap("pool create tank --data tank.img --size 256M")
    lunmap("volume create tank/vm", SIZE)


def clone(lunmap):
    (entry,) = lunmap.json("clone list")["clones"]
    return entry


def allocated(path):
    return Path(path).stat().st_blocks * 512


def test_a_clone_is_usable_at_once_and_ends_linear(lunmap):
    source = add_source(lunmap)
    lunmap(f"{CREATE} --paused")
    lunmap.write("vm", b"x" * 512)
    lunmap.restart(kill=True)
    expected = b"x" * 512 + CONTENT[512:]
    assert lunmap.read("vm") == expected
    assert (clone(lunmap)["state"], clone(lunmap)["hydrated"]) == ("paused", 64 * KIB)
    assert "clone resume vm" in lunmap.fails("clone wait vm")

    lunmap("clone resume vm")
    assert lunmap.json("clone wait vm")["state"] == "done"
    assert lunmap("dm table vm") == f"0 {SIZE // 512} linear {Path('vm.img').resolve()} 0\n"
    assert source.read_bytes() == CONTENT
    assert list(lunmap.state.glob("clone-*.meta")) == []
    assert allocated("vm.img") < 5 * MIB

    source.unlink()
    lunmap.restart()
    assert lunmap.read("vm") == expected
    assert clone(lunmap)["source"] == str(source)
    assert "all of the data" in lunmap("clone delete vm")
    assert Path("vm.img").read_bytes() == expected
    assert lunmap.json("clone list") == {"clones": []}


def test_without_a_daemon_only_waiting_copies(alone):
    add_source(alone)
    assert "clone wait vm" in alone(CREATE)
    assert (clone(alone)["state"], clone(alone)["hydrated"]) == ("idle", 0)
    alone("clone wait vm")
    assert Path("vm.img").read_bytes() == CONTENT


def test_settings_last_and_progress_is_shown(served):
    add_source(served)
    served(f"{CREATE} --rate 16K --region-size 4K")
    served("clone set vm --hydrate-on-read on")
    served.restart()
    wait_until(lambda: clone(served)["hydrated"] > 0)

    entry = clone(served)
    assert (entry["state"], entry["rate"], entry["hydrate_on_read"]) == ("hydrating", 16384, True)
    assert entry["seconds_left"] > 60
    assert 0 <= entry["percent"] < 100
    row = dict(zip(*(line.split() for line in served("clone list").splitlines()), strict=True))
    assert (row["NAME"], row["LIMIT/S"], row["STATE"]) == ("vm", "16K", "hydrating")
    assert row["LEFT"][-1] in "sm"

    served("clone pause vm")
    served.restart()
    assert clone(served)["state"] == "paused"
    assert served.read("vm") == CONTENT
    wait_until(lambda: clone(served)["hydrated"] >= len(DATA))


def test_messages_last_and_a_table_written_by_hand_stays(lunmap):
    source = add_source(lunmap)
    devices = f"{lunmap.file('vm.meta', MIB)} {lunmap.file('vm.img', SIZE)} {source}"
    table = f"0 {SIZE // 512} clone {devices} 8 1 no_hydration\n"
    lunmap("dm create vm --table", table)
    lunmap("dm message vm 0 hydration_threshold 3")
    lunmap.restart()
    assert lunmap("dm status vm").endswith(
        " 8 0/4097 0 1 no_hydration 4 hydration_threshold 3 hydration_batch_size 1 rw\n"
    )

    lunmap("dm message vm 0 enable_hydration")
    lunmap("clone wait vm")
    assert lunmap("dm table vm") == table
    assert " 4097/4097 0 0 4 " in lunmap("dm status vm")


def test_mistakes_get_one_line_and_overwrite_nothing(lunmap):
    source = add_source(lunmap)
    small = lunmap.file("small.img", MIB, DATA[:MIB])
    lunmap.file("fs.img", SIZE)
    lunmap.file("empty.img", 0)
    lunmap.file("mapped.img", SIZE)
    subprocess.run(["/sbin/mkfs.ext4", "-q", "fs.img"], check=True)
    Path("link.img").symlink_to(source)
    lunmap("dm create mapped --table", "0 2048 linear mapped.img 0")
    for options, reason in {
        "--source nope.img --dest vm.img": "nope.img",
        "--source empty.img --dest vm.img": "empty",
        "--source mapped.img --dest vm.img": "@mapped",
        "--source base.img --dest link.img --force": "overwrite",
        "--source base.img --dest vm.img --metadata base.img --force": "overwrite",
        "--source base.img --dest vm.img --metadata vm.img": "two devices",
        "--source base.img --dest small.img --force": "grow it",
        "--source base.img --dest fs.img": "ext4",
        "--source base.img --dest @nope": "nope",
        "--source base.img --dest vm.img --region-size 12K": "power of two",
    }.items():
        assert reason in lunmap.fails(f"clone create vm {options}")
    assert "mapped" in lunmap.fails("clone create mapped --source base.img --dest vm.img")
    assert "not a clone" in lunmap.fails("clone delete mapped")
    lunmap.fails("clone create vm --source base.img", status=2)

    assert (source.read_bytes(), small.read_bytes()) == (CONTENT, DATA[:MIB])
    assert not Path("vm.img").exists()
    assert list(lunmap.state.glob("clone-*.meta")) == []

    lunmap("clone create vm --source base.img --dest fs.img --force")
    assert "nothing to set" in lunmap.fails("clone set vm")
    lunmap("clone wait vm")
    assert Path("fs.img").read_bytes() == CONTENT


def test_nothing_writes_around_a_clone(lunmap):
    add_volume(lunmap)
    lunmap("volume create tank/base", SIZE)
    lunmap("volume snapshot tank/base empty")
    lunmap.write("tank/base", DATA)
    lunmap("clone create vm --source @tank/base --dest @tank/vm --paused")

    assert "must not change" in lunmap.fails("copy - @tank/base", stdin=bytes(512))
    assert "go around" in lunmap.fails("copy - @tank/vm", stdin=bytes(512))
    for command in "rollback tank/base empty", "delete tank/base", "delete tank/vm":
        assert "vm" in lunmap.fails(f"volume {command}")

    lunmap("clone resume vm")
    lunmap("clone wait vm")
    lunmap("volume delete tank/base")
    assert lunmap.read("vm") == CONTENT


def test_a_huge_sparse_source_leaves_the_destination_thin(lunmap):
    lunmap.file("base.img", 64 * GIB, DATA)
    lunmap("pool create tank --data tank.img --size 64M")
    lunmap("volume create tank/vm 64G")
    lunmap("clone create vm --source base.img --dest @tank/vm")
    lunmap("clone wait vm")
    assert lunmap.json("volume show tank/vm")["mapped"] == len(DATA)


def test_a_missing_source_is_named_and_the_clone_can_be_deleted(alone):
    source = add_source(alone)
    alone(CREATE)
    source.unlink()
    assert clone(alone)["state"] == "unavailable"
    assert "base.img" in clone(alone)["reason"]
    assert "only part" in alone("clone delete vm")


def test_it_turns_linear_under_a_verifying_load(served):
    add_source(served)
    served(f"{CREATE} --paused")
    load = start_verifying_load(served.socket, "vm", "2M")
    served.started.append(load)
    wait_until(lambda: clone(served)["hydrated"] > 0)
    served("clone resume vm")
    wait_until(lambda: " linear " in served("dm table vm"))
    before = served.read("vm")
    wait_until(lambda: served.read("vm") != before)
    finish_load(load)
    assert served.read("vm")[2 * MIB :] == CONTENT[2 * MIB :]


def test_a_remote_source_stalls_stops_and_returns(alone, monkeypatch):
    monkeypatch.setenv("LUNMAP_REMOTE_TIMEOUT", "6")
    alone.start_owner()
    with Nbdkit(add_source(alone), "-r") as server:
        alone("clone create vm --dest vm.img --paused --source", server.url)
        assert qemu_io(alone.socket, "vm", "write -P 7 0 4k")
        server.stall()
        alone("clone resume vm")
        assert qemu_io(alone.socket, "vm", "read -P 7 0 4k", "write -f -P 8 0 4k")
        assert not qemu_io(alone.socket, "vm", "read 2M 4k")
        wait_until(lambda: clone(alone)["state"] == "paused")

        server.stop()
        assert "cannot read the source" in clone(alone)["reason"]
        assert " rw paused: cannot read the source" in alone("dm status vm")
        assert qemu_io(alone.socket, "vm", "read -P 8 0 4k")

        server.start()
        wait_until(lambda: " linear " in alone("dm table vm"))
    assert alone.read("vm") == b"\x08" * 4096 + CONTENT[4096:]


def serve_with_faulty_flush(lunmap, image, fault):
    """An NBD server whose flushes fail for as long as the file named by fault exists."""
    socket, ready = image.with_suffix(".sock"), image.with_suffix(".pid")
    scripts = [
        f"get_size=echo {SIZE}",
        f"pread=dd if={image} skip=$4 count=$3 iflag=count_bytes,skip_bytes status=none",
        f"pwrite=dd of={image} seek=$4 conv=notrunc oflag=seek_bytes status=none",
        f"flush=test ! -e {fault}",
        "can_fua=echo native",
    ]
    argv = ["nbdkit", "-f", "--exit-with-parent", "-U", socket, "-P", ready, "eval", *scripts]
    lunmap.started.append(subprocess.Popen(argv))
    wait_until(ready.exists)
    return f"nbd+unix:///?socket={socket}"


def test_lost_writes_fail_the_clone_until_it_is_told_to_resume(served):
    fault = Path("fault").resolve()
    url = serve_with_faulty_flush(served, served.file("vm.img", SIZE).resolve(), fault)
    table = f"0 {SIZE // 512} clone {served.file('vm.meta', MIB)} {url} {add_source(served)}"
    served("dm create vm --table", f"{table} 8 1 no_hydration")
    fault.touch()
    assert not qemu_io(served.socket, "vm", "write -P 7 0 4k", "flush")
    fault.unlink()

    served.restart(kill=True)
    served("dm suspend vm")
    served("dm resume vm")
    assert not qemu_io(served.socket, "vm", "read 0 4k")
    assert "writes are lost" in clone(served)["reason"]
    assert "writes are lost" in served.fails("clone wait vm")

    served("clone resume vm")
    assert qemu_io(served.socket, "vm", "write -P 8 4k 4k", "flush", "read -P 8 4k 4k")


def test_era_on_a_clone_from_nbd_onto_a_thin_volume(lunmap):
    add_volume(lunmap)
    with Nbdkit(add_source(lunmap), "-r") as server:
        lunmap("clone create vm --dest @tank/vm --paused --source", server.url)
        lunmap("era enable vm")
        era = int(lunmap("era checkpoint vm"))
        lunmap("copy @vm backup.img")
        lunmap.write("vm", b"x" * KIB)
        lunmap.restart(kill=True)
        lunmap("clone resume vm")
        lunmap("clone wait vm")

    assert lunmap("era changed vm --since", era) == f"0 {64 * KIB}\n"
    lunmap("copy @vm backup.img --changed-since", era)
    assert Path("backup.img").read_bytes() == lunmap.read("tank/vm") == b"x" * KIB + CONTENT[KIB:]
    assert lunmap.json("volume show tank/vm")["mapped"] == len(DATA)
    lunmap("era disable vm")
    assert lunmap("dm table vm") == f"0 {SIZE // 512} linear @tank/vm 0\n"


def test_a_destination_that_cannot_be_traced_is_refused(served):
    image = served.file("old.img", MIB, b"precious")
    served("dm create d --table '0 2048 linear old.img 0'")
    image = image.rename("new.img")
    refusal = served.fails("clone create c --source new.img --dest @d --force")
    assert "cannot tell whether writing to @d would overwrite" in refusal
    assert image.read_bytes().startswith(b"precious")
