"""How results are printed: as JSON by every command, and as tables for people."""

import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios
import unicodedata

import pytest
from conftest import MIB, TIMEOUT, Lunmap
from test_command_line import listed

# In an order in which each succeeds.
TOUR = """
init
pool create tank --data tank --size 16M
pool list
pool show tank
pool grow tank 32M
pool set tank --threshold 90
pool check tank
pool repair tank
pool trim tank
volume create tank/a 4M
volume snapshot tank/a b
volume rollback tank/a b
volume diff tank/a tank/b
volume map tank/a
volume label tank/a team=storage
volume find
volume list
volume show tank/a
volume resize tank/a 8M
volume rename tank/b c
volume set tank/c --read-only on
copy @tank/c image
volume delete tank/c
era enable tank/a
era checkpoint tank/a
era changed tank/a --since 1
era check tank/a
era disable tank/a
disk add db image
disk list
snapshot create s1 --origin @db --store s1
snapshot create s2 --origin @db --store s2
snapshot list
snapshot grow s1 --size 8M
snapshot check s1
snapshot delete s2
snapshot merge s1
disk remove db
clone create twin --source image --dest twin
clone list
clone set twin --rate 1G
clone pause twin
clone check twin
clone resume twin
clone wait twin
clone delete twin
dm create z --table '0 8 zero'
dm reload z --table '0 16 zero'
dm clear z
dm suspend z
dm resume z
dm set z --read-only on
dm table z
dm status z
dm deps z
dm ls
dm wait z 1
dm remove z
dm message tank 0 set_transaction_id 0 1
events
metrics
metrics --output lunmap.prom
doctor pools devices
config dump saved.json
pool remove tank --force
--state other config load saved.json --dry-run
pool adopt found --data tank
--version
"""


def all_commands(lunmap: Lunmap) -> list[str]:
    commands = []
    for group in listed(lunmap("--help")):
        commands += [f"{group} {name}" for name in listed(lunmap(group, "--help"))] or [group]
    return commands


def test_every_command_fails_in_json(alone: Lunmap) -> None:
    commands = all_commands(alone)
    assert len(commands) > 60
    for command in commands:
        done = alone.attempt(f"--json {command} --no-such-option")
        assert (done.returncode, json.loads(done.stdout)["error"]["code"]) == (2, 22), command


def test_every_command_succeeds_in_json(alone: Lunmap) -> None:
    tour = TOUR.strip().splitlines()
    for command in tour:
        assert isinstance(alone.json(command), dict), command
    left_out = {c for c in all_commands(alone) if not any(f" {c} " in f" {t} " for t in tour)}
    # Exports need LIO, so tests/guest/test_doctor.py tours them. A server has no result.
    assert {c for c in left_out if not c.startswith("export")} == {"pool release", "serve"}


def on_terminal(lunmap: Lunmap, command: str, locale: str, columns: int = 120) -> list[str]:
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, columns, 0, 0))
    environment = {**os.environ, "LC_ALL": locale}
    subprocess.run(
        lunmap.argv(command), stdout=theirs, env=environment, timeout=TIMEOUT, check=True
    )
    os.write(theirs, b"\0")
    text = b""
    while not text.endswith(b"\0"):
        text += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    return text[:-1].decode().splitlines()


@pytest.fixture
def family(alone: Lunmap) -> Lunmap:
    alone("pool create tank --data tank --size 8M")
    alone("volume create tank/vm 4M")
    alone.write("tank/vm", b"x" * 2 * MIB)
    alone("volume snapshot tank/vm monday tank/vm tuesday")
    alone("volume snapshot tank/monday a-test")
    alone("volume create tank/other 4M")
    return alone


def test_a_terminal_gets_trees_and_bars(family: Lunmap) -> None:
    lines = on_terminal(family, "volume list", "C.UTF-8")
    assert [line[:36] for line in lines] == [
        "NAME             SIZE  MAPPED       ",
        "tank/other         4M       0 ░░░░░░",
        "tank/vm            4M      2M █████░",
        "├─tank/monday      4M      2M █████░",
        "│ └─tank/a-test    4M      2M █████░",
        "└─tank/tuesday     4M      2M █████░",
    ]
    assert on_terminal(family, "volume list", "C")[4].startswith("| `-tank/a-test ")
    assert " 25.0% ###....... " in on_terminal(family, "pool list", "C")[1]
    assert max(map(len, on_terminal(family, "pool list", "C", columns=80))) <= 80

    family("snapshot create s1 --origin @tank/other --store s1")
    heading, snapshot = on_terminal(family, "snapshot list", "C")[1:]
    assert (heading, snapshot.split()[0]) == ("tank/other", "`-s1")


def test_a_pipe_gets_one_word_for_each_column(family: Lunmap) -> None:
    rows = [line.split() for line in family("volume list").splitlines()]
    assert {len(row) for row in rows} == {7}
    names = "other", "vm", "monday", "a-test", "tuesday"
    assert [row[0] for row in rows[1:]] == [f"tank/{name}" for name in names]


def test_a_long_chain_of_snapshots_stays_on_the_screen(alone: Lunmap) -> None:
    alone("pool create tank --data tank --size 8M")
    alone("volume create tank/0 4M")
    for number in range(12):
        alone(f"volume snapshot tank/{number} {number + 1}")
    indents = [line.index("tank/") for line in alone("volume list --quick").splitlines()[1:]]
    assert indents == [min(2 * depth, 16) for depth in range(13)]


def test_columns_are_aligned_by_display_width(alone: Lunmap) -> None:
    def width(text: str) -> int:
        wide = sum(unicodedata.east_asian_width(c) == "W" for c in text)
        return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)

    names = ["plain", "日本語", "e\u0301e\u0301", 'a "b" c', "bell\a"]
    for number, name in enumerate(names):
        alone(f"clone create c{number} --dest d{number} --source", alone.file(name, MIB))
    table = alone("clone list")
    assert len({width(re.sub(r"\S+$", "", line)) for line in table.splitlines()}) == 1
    assert "bell\\x07" in table

    text = alone("--json clone list")
    assert "日本語" in text
    sources = [clone["source"] for clone in json.loads(text)["clones"]]
    assert sources == [str(alone.directory / name) for name in names]
