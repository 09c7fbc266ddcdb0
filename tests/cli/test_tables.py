"""linear, striped and mirror tables, and tables as people save them."""

import random

import pytest
from conftest import KIB, MIB, wait_until

MIRROR = "0 8192 mirror disk 2 log 128 2 a 0 b 0 1 handle_errors"


def noise(size, seed=1):
    return random.Random(seed).randbytes(size)


def health(lunmap):
    return lunmap("dm status m").split()[6:9]


def reload(lunmap, table):
    lunmap("dm reload m --table", table)
    lunmap("dm resume m")


def wait_for_sync(lunmap):
    if not lunmap.owner:
        lunmap("dm wait m")
    wait_until(lambda: health(lunmap) == ["64/64", "1", "AA"])


@pytest.fixture
def legs(lunmap):
    lunmap.file("log", 4 * KIB)
    return [lunmap.file(name, 4 * MIB, noise(3 * MIB, name)) for name in "ab"]


def test_linear_lines_join_files(lunmap):
    data = noise(12 * KIB)
    a, b = lunmap.file("a", 8 * KIB), lunmap.file("my disk", 4 * KIB)
    lunmap("dm create d --table", "0 8 linear a 8\n8 8 zero\n16 8 linear my\\ disk 0")
    lunmap.write("d", data)

    assert lunmap.read("d") == data[: 4 * KIB] + bytes(4 * KIB) + data[8 * KIB :]
    assert a.read_bytes() == bytes(4 * KIB) + data[: 4 * KIB]
    assert b.read_bytes() == data[8 * KIB :]
    assert lunmap("dm status d") == "0 8 linear \n8 8 zero \n16 8 linear \n"

    lunmap("dm create again", stdin=lunmap.output("dm table d"))
    assert lunmap.read("again") == lunmap.read("d")


def test_striped_deals_chunks_in_turn(lunmap):
    chunks = [noise(4 * KIB, seed) for seed in range(12)]
    files = [lunmap.file(name, 16 * KIB) for name in "abc"]
    lunmap("dm create s --table", "0 96 striped 3 8 a 0 b 0 c 0")
    lunmap.write("s", b"".join(chunks))

    assert [file.read_bytes() for file in files] == [b"".join(chunks[i::3]) for i in range(3)]
    assert lunmap("dm status s").endswith(" 1 AAA\n")


@pytest.mark.parametrize(
    "saved",
    [
        b"0 8 linear a 0\r\n8 8 zero\r\n",
        b"\xef\xbb\xbf0 8 linear a 0\n8 8 zero",
        b"# my disk\n\n0\t8\tLINEAR\ta\t0\n8 8 Zero # padding\n\n",
        b"vg-lv: 0 8 linear a 0\nvg-lv: 8 8 zero \n",
        "0 8 linear a 0\r\n8 8 zero\r\n".encode("utf-16"),
    ],
    ids=["crlf", "bom", "comments", "dmsetup", "utf-16"],
)
def test_saved_tables_load_from_a_file_or_a_pipe(alone, saved):
    alone.file("a", 4 * KIB, noise(4 * KIB))
    alone("dm create file", alone.file("table", len(saved), saved))
    alone("dm create pipe", stdin=saved)
    assert alone.read("file") == alone.read("pipe") == noise(4 * KIB) + bytes(4 * KIB)


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ("0 8 zero\n9 8 zero", "table line 2: the start must be 8"),
        ("0 9 linear a 0", "is too small"),
        ("0 8 mirror clustered-core 2 2 id 2 a 0 a 8", "cluster log daemon"),
    ],
)
def test_a_wrong_table_changes_nothing(alone, table, reason):
    file = alone.file("a", 4 * KIB, noise(4 * KIB))
    assert reason in alone.fails("dm create d --table", table)
    assert file.read_bytes() == noise(4 * KIB)
    alone("dm create d --table", "0 8 zero")


@pytest.mark.parametrize("log", ["disk 2 log", "core 1"])
def test_mirror_comes_into_sync_and_stays_there(lunmap, legs, log):
    data = noise(MIB)
    expected = data + legs[0].read_bytes()[MIB:]
    lunmap("dm create m --table", f"0 8192 mirror {log} 128 2 a 0 b 0")
    wait_for_sync(lunmap)
    lunmap.write("m", data)
    lunmap.stop_owner()

    assert health(lunmap) == ["64/64", "1", "AA"]
    assert legs[0].read_bytes() == legs[1].read_bytes() == expected


def test_failed_leg_is_not_the_source_after_a_restart(lunmap, legs):
    data = noise(4 * MIB)
    lunmap("dm create flaky --table", "0 8192 linear a 0")
    lunmap("dm create m --table", MIRROR.replace(" a ", " @flaky "))
    wait_for_sync(lunmap)

    lunmap("dm reload flaky --table", "0 8192 error")
    lunmap("dm resume flaky")
    lunmap.write("m", data)
    assert health(lunmap)[2] == "DA"

    lunmap("dm reload flaky --table", "0 8192 linear a 0")
    lunmap("dm resume flaky")
    lunmap.restart(kill=True)
    assert lunmap.read("m") == data
    wait_for_sync(lunmap)
    assert legs[0].read_bytes() == legs[1].read_bytes() == data


def test_new_leg_is_filled_even_when_it_comes_first(lunmap, legs):
    data = legs[0].read_bytes()
    spare = lunmap.file("c", 4 * MIB)
    lunmap("dm create m --table", MIRROR)
    wait_for_sync(lunmap)
    reload(lunmap, MIRROR.replace(" a ", " c "))
    wait_for_sync(lunmap)
    assert spare.read_bytes() == legs[1].read_bytes() == data


def test_leg_used_alone_stays_the_source(lunmap, legs):
    data = noise(4 * MIB)
    lunmap("dm create m --table", MIRROR)
    wait_for_sync(lunmap)
    reload(lunmap, "0 8192 linear b 0")
    lunmap.write("m", data)
    reload(lunmap, MIRROR)
    wait_for_sync(lunmap)
    assert legs[0].read_bytes() == legs[1].read_bytes() == data
