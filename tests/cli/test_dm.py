"""`lunmap dm` and `lunmap copy`."""

import os

from conftest import KIB, MIB, TIMEOUT, Lunmap


def make_pool(lunmap: Lunmap, low_water: int = 0) -> None:
    lunmap.file("meta", 4 * MIB)
    lunmap.file("data", 4 * MIB)
    lunmap("dm create pool --table", f"0 8192 thin-pool meta data 128 {low_water}")
    lunmap("dm message pool 0 create_thin 3")
    lunmap("dm create thin --table '0 8192 thin @pool 3'")


def test_a_table_comes_from_text_a_file_or_a_pipe(lunmap: Lunmap) -> None:
    path = lunmap.file("my disk", MIB, b"x" * 512)
    table = "0 1 linear my\\ disk 0\r\n# and then\r\n1 7 ZERO"
    (lunmap.directory / "table").write_text(table, encoding="utf-16")
    lunmap("dm create a --table", table)
    lunmap("dm create b table")
    lunmap("dm create c", stdin=table.encode())

    escaped = str(path).replace(" ", "\\ ")
    for name in "abc":
        assert lunmap("dm table", name).split("\n")[0] == f"0 1 linear {escaped} 0"
    assert lunmap.read("c") == b"x" * 512 + bytes(3584)
    assert lunmap("dm deps a") == f"{path}\n"
    assert lunmap("dm status").startswith("a: 0 1 linear")


def test_a_wrong_table_leaves_nothing_behind(lunmap: Lunmap) -> None:
    lunmap.file("disk", MIB)
    for table in [
        "0 8 frob",
        "0 8 linear absent 0",
        "0 8 linear @absent 0",
        "0 8 linear @a 0",
        "0 4096 linear disk 0",
        "0 2048 thin-pool disk disk 128 0",
    ]:
        lunmap.fails("dm create a --table", table)
    assert "valid name" in lunmap.fails("dm create a/b --table '0 8 zero'")
    assert lunmap.json("dm ls") == {"devices": []}
    assert (lunmap.directory / "disk").read_bytes() == bytes(MIB)


def test_a_reloaded_table_waits_for_the_resume(lunmap: Lunmap) -> None:
    lunmap("dm create a --table '0 8 zero'")
    lunmap("dm suspend a")
    lunmap("dm load a --table '0 16 zero'")
    lunmap.restart()
    assert lunmap.json("dm ls")["devices"][0]["suspended"]
    assert lunmap("dm table a").split() == ["0", "8", "zero"]
    assert lunmap("dm table a --inactive").split() == ["0", "16", "zero"]

    lunmap("dm resume a")
    assert lunmap("dm table a --inactive") == ""
    assert lunmap.read("a") == bytes(8192)


def test_a_table_that_cannot_load_leaves_the_old_one(lunmap: Lunmap) -> None:
    lunmap.file("small", 512)
    lunmap("dm create a --table '0 8 zero'")
    lunmap("dm reload a --table '0 8 linear small 0'")
    lunmap.fails("dm resume a")
    assert lunmap.read("a") == bytes(4096)


def test_a_suspended_device_holds_io_until_it_is_resumed(lunmap: Lunmap) -> None:
    lunmap("dm create a --table '0 8 zero'")
    lunmap("dm suspend a")
    reader = lunmap.start_copy("@a", "-")
    assert "in use by a copy" in lunmap.fails("dm remove a")
    assert reader.poll() is None
    lunmap("dm resume a")
    assert reader.communicate(timeout=TIMEOUT)[0] == bytes(4096)


def test_a_pool_on_suspended_metadata_still_reports(lunmap: Lunmap) -> None:
    lunmap.file("disk", 8 * MIB)
    lunmap("dm create meta --table '0 8192 linear disk 0'")
    lunmap("dm create data --table '0 8192 linear disk 8192'")
    lunmap("dm create pool --table '0 8192 thin-pool @meta @data 128 0'")
    lunmap("dm suspend meta")
    assert "pool: 0 8192 thin-pool 0" in lunmap("dm status")
    lunmap("dm resume meta")


def test_cycles_and_deep_stacks_are_refused(served: Lunmap) -> None:
    served("dm create d1 --table '0 8 zero'")
    for depth in range(2, 33):
        served(f"dm create d{depth} --table '0 8 linear @d{depth - 1} 0'")
    assert "32 deep" in served.fails("dm create d33 --table '0 8 linear @d32 0'")
    assert "itself" in served.fails("dm reload d1 --table '0 8 linear @d3 0'")
    assert "in use by" in served.fails("dm remove d1")
    served.stop_owner()
    assert served.read("d32") == bytes(4096)


def test_nothing_else_writes_to_a_pool_s_devices(lunmap: Lunmap) -> None:
    make_pool(lunmap)
    (lunmap.directory / "alias").symlink_to("meta")
    assert "'pool'" in lunmap.fails("dm create a --table '0 8 linear alias 0'")
    assert "'pool'" in lunmap.fails("copy - data", stdin=b"x")
    assert "is a pool" in lunmap.fails("copy - @pool", stdin=b"x")
    assert "in use by 'thin'" in lunmap.fails("dm message pool 0 delete 3")


def test_only_creation_formats(lunmap: Lunmap) -> None:
    make_pool(lunmap)
    lunmap.stop_owner()
    lunmap.file("meta", 4 * MIB)
    assert "unavailable" in lunmap.fails("dm message pool 0 create_thin 4")
    assert (lunmap.directory / "meta").read_bytes() == bytes(4 * MIB)
    assert "thin-pool" in lunmap("dm table pool")
    lunmap("dm remove thin")
    lunmap("dm remove pool")


def test_looking_writes_to_no_device(alone: Lunmap) -> None:
    make_pool(alone)
    alone.write("thin", b"x" * 512)
    files = [alone.directory / "meta", alone.directory / "data"]
    before = [(file.stat().st_mtime_ns, file.read_bytes()) for file in files]
    assert " rw " in alone("dm status pool")
    alone("dm table")
    alone.read("thin")
    assert [(file.stat().st_mtime_ns, file.read_bytes()) for file in files] == before


def test_wait_returns_at_the_next_event(lunmap: Lunmap) -> None:
    make_pool(lunmap, low_water=60)
    waiter = lunmap.start("dm wait pool 0")
    lunmap.write("thin", b"x" * MIB)
    assert waiter.wait(TIMEOUT) == 0
    assert lunmap.json("dm wait pool 0")["events"] > 0


def test_any_device_can_be_read_only(lunmap: Lunmap) -> None:
    lunmap("dm create a --read-only --table", f"0 1 linear {lunmap.file('a', 512)} 0")
    assert "read-only" in lunmap.fails("copy - @a", stdin=b"x" * 512)
    lunmap("dm set a --read-only off")
    lunmap.write("a", b"y" * 512)
    assert lunmap.read("a") == b"y" * 512


def test_a_removed_device_lets_go_of_its_file(served: Lunmap) -> None:
    served("dm create a --table", f"0 1 linear {served.file('a', 512)} 0")
    served.fails("--state other dm create b --table '0 1 linear a 0'")
    served("dm remove a")
    served("--state other dm create b --table '0 1 linear a 0'")


def test_secrets_are_never_shown(lunmap: Lunmap) -> None:
    url = "iscsi://user%hunter2@/no-host"
    assert "hunter2" not in lunmap.fails("dm create a --table", f"0 8 linear {url} 0")
    assert "hunter2" not in lunmap.fails("dm create a --table", f"0 8 linear 0 {url}")
    assert "hunter2" not in lunmap.fails("dm ls a", url, status=2)


def test_copy_keeps_holes_and_exact_sizes(lunmap: Lunmap) -> None:
    make_pool(lunmap)
    data = bytes(MIB) + os.urandom(64 * KIB + 7)
    lunmap.file("in", len(data), data)
    lunmap("copy in @thin")
    lunmap("copy in same")
    lunmap("copy @thin out")

    assert lunmap("dm status thin").split()[3] == "256"
    assert (lunmap.directory / "same").read_bytes() == data
    assert (lunmap.directory / "out").read_bytes() == data.ljust(4 * MIB, b"\0")
    assert (lunmap.directory / "out").stat().st_blocks * 512 < MIB


def test_copy_refuses_a_source_that_does_not_fit(lunmap: Lunmap) -> None:
    make_pool(lunmap)
    lunmap.file("big", 5 * MIB, b"x")
    lunmap.fails("copy big @thin")
    lunmap.fails("copy absent new")
    assert lunmap.read("thin") == bytes(4 * MIB)
    assert not (lunmap.directory / "new").exists()
