"""Completion: what the program offers, and what real shells make of it."""

import contextlib
import os
import pty
import subprocess
from pathlib import Path

import pytest
from conftest import BUILD, TIMEOUT, Lunmap
from test_command_line import listed

SCRIPTS = Path(__file__).parents[2] / "config" / "completion"
TAB, START_OF_LINE = "\t", "\x01"
SHELLS = {
    "bash": (["bash", "--norc", "-i"], f". '{SCRIPTS}/lunmap.bash'"),
    "zsh": (
        ["zsh", "-f", "-i"],
        f"cp '{SCRIPTS}/lunmap.zsh' _lunmap; bindkey -e; fpath+=($PWD); "
        "autoload -U compinit _lunmap; compinit -u -D",
    ),
}


def offered(line: str) -> list[str]:
    argv = [BUILD / "lunmap", "--complete", *line.split(" ")]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=TIMEOUT, check=True)
    assert done.stderr == ""
    return [candidate.partition("\t")[0] for candidate in done.stdout.splitlines()]


def furnish(lunmap: Lunmap) -> None:
    lunmap("pool create tank --data pool.img --size 16M")
    lunmap("volume create tank/vm1 1M")
    lunmap("disk add db db.img --size 1M")
    lunmap("snapshot create before --origin @db --store store.cow")


def test_every_command_in_the_help_is_offered(alone: Lunmap) -> None:
    groups = listed(alone("--help"))
    assert offered("") == groups
    for group in groups:
        if commands := listed(alone(group, "--help")):
            assert offered(f"{group} ") == commands
    assert offered("volume show ") == []
    assert not alone.state.exists()


def test_each_argument_is_offered_what_fits_it(lunmap: Lunmap) -> None:
    furnish(lunmap)
    expected = {
        "pool show ": ["tank"],
        "pool create ": [],
        "pool create new --m": ["--metadata", "--metadata-size"],
        "pool create new --data ": ["<files>"],
        "pool create new --data @d": ["@db"],
        "pool set tank --no-space ": ["queue", "error"],
        "pool set tank --no-space=e": ["--no-space=error"],
        "pool set tank --frob=": [],
        "--json volume ls ": ["tank"],
        "volume create ": ["tank/"],
        "volume resize --force ": ["tank/vm1"],
        "volume resize tank/vm1 ": [],
        "volume rename tank/vm1 ": [],
        "volume snapshot ": ["tank/vm1"],
        "snapshot merge ": ["before"],
        "snapshot create new --origin ": ["@before", "@db", "@tank/vm1"],
        "disk remove ": ["db"],
        "export create t": ["tank/vm1"],
        "export create db --chap-secret-file ": ["<files>"],
        "era enable ": ["before", "db", "tank/vm1"],
        "copy @tank/vm1 @b": ["@before"],
        "--state elsewhere pool show ": [],
        "--state=elsewhere pool show ": [],
        "--state pool.img pool show ": [],
        "frob frob --j": ["--json"],
    }
    assert {line: offered(line) for line in expected} == expected
    assert {"tank", "db", "tank/vm1"} <= set(offered("dm status "))


def type_into(argv: list[str], keys: str) -> None:
    keyboard, terminal = pty.openpty()
    path = f"{BUILD}:{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "HOME": os.getcwd(), "TERM": "xterm"}
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    command = ["timeout", "-sKILL", str(TIMEOUT), "setsid", "--ctty", "--wait", *argv]
    with subprocess.Popen(command, env=environment, **streams), open(keyboard, "r+b", 0) as stream:
        os.close(terminal)
        stream.write(keys.encode())
        with contextlib.suppress(OSError):  # the end of a terminal reads as an error
            while shown := stream.read(4096):
                print(shown.decode(errors="replace"), end="")


@pytest.mark.parametrize("shell", SHELLS)
def test_the_tab_key_completes(alone: Lunmap, shell: str) -> None:
    furnish(alone)
    expected = {
        "vol": "volume !",
        "volume create t": "volume create tank/!",
        "volume show t": "volume show tank/vm1 !",
        "copy @t": "copy @tank/vm1 !",
        "copy @db stor": "copy @db store.cow !",
        "clone create c --source=@b": "clone create c --source=@before !",
        "clone create c --source=stor": "clone create c --source=store.cow !",
        "pool set tank --no-space q": "pool set tank --no-space queue !",
        "pool set tank --th": "pool set tank --threshold !",
        "disk remove ": "disk remove db !",
    }
    argv, setup = SHELLS[shell]
    lines = [f"lunmap {typed}{TAB}!{START_OF_LINE}echo >>typed " for typed in expected]
    type_into(argv, "\n".join([setup, *lines, "exit", ""]))
    assert Path("typed").read_text().splitlines() == [f"lunmap {x}" for x in expected.values()]
