"""What holds for every command: help, exit codes and one-line errors."""

import errno
import json
import re
import subprocess
from pathlib import Path

import pytest
from conftest import MIB, Lunmap


def listed(help_text: str) -> list[str]:
    commands = help_text.partition("Commands:\n")[2].partition("\n\n")[0]
    return re.findall(r"^  (\w+)", commands, re.MULTILINE)


def test_every_command_explains_itself_within_the_page(alone: Lunmap) -> None:
    groups = listed(alone("--help"))
    assert {"pool", "volume", "dm", "copy", "init"} <= set(groups)
    for group in groups:
        for command in listed(alone(group, "--help")):
            text = alone(group, command, "--help")
            assert text.startswith(f"Usage: lunmap {group} {command}")
            assert max(map(len, text.splitlines())) <= 100
    assert not alone.state.exists()


@pytest.mark.parametrize(
    "command",
    [
        "",
        "frob",
        "pool",
        "pool frob",
        "pool create tank",
        "pool create tank --data",
        "pool create tank --data a --data b",
        "pool create tank --data a --size 10X",
        "pool create tank --data a --size 99999999999999999999",
        "pool list extra",
        "pool list --frob",
        "volume create tank/a -1G",
        "volume snapshot tank/a",
        "dm message a x text",
        "dm set a --read-only maybe",
        "copy a a",
        "copy a b --changed-since 3",
    ],
)
def test_misuse_exits_with_2_and_changes_nothing(alone: Lunmap, command: str) -> None:
    assert "--help" in alone.fails(command, status=2)
    assert list(alone.directory.iterdir()) == []


def test_sizes_are_read_as_people_write_them(alone: Lunmap) -> None:
    alone("pool create tank --data data --size 16M")
    sizes = {"10M": 10 * MIB, "10m": 10 * MIB, "10MiB": 10 * MIB, "1.5T": 3 << 39, "4096": 4096}
    for number, (text, size) in enumerate(sizes.items()):
        assert alone.json(f"volume create tank/v{number} {text}")["size"] == size


def test_an_error_stays_one_line_whatever_it_quotes(alone: Lunmap) -> None:
    assert "there is no device" in alone.fails("dm status", "two\nlines")


@pytest.mark.parametrize(
    ("command", "status", "code"),
    [
        ("--json volume show tank/a", 1, errno.ENOENT),
        ("--json pool create tank --data data --size 16M", 1, errno.EEXIST),
        ("--json volume snapshot tank/a", 2, errno.EINVAL),
        ("pool 'fr\"öb\udcff' --json", 2, errno.EINVAL),
    ],
)
def test_a_failure_is_told_in_json_too(alone: Lunmap, command: str, status: int, code: int) -> None:
    alone("pool create tank --data data --size 16M")
    done = alone.attempt(command)
    error = json.loads(done.stdout)["error"]
    assert (done.returncode, error["code"]) == (status, code)
    assert done.stderr.decode(errors="replace").startswith("lunmap: " + error["message"])


def test_looking_makes_no_state_directory(alone: Lunmap) -> None:
    assert alone.json("pool list") == {"pools": []}
    assert alone.json("dm ls") == {"devices": []}
    assert "no pool 'tank'" in alone.fails("volume create tank/a 1G")
    assert not alone.state.exists()

    alone("init")
    assert (alone.state / "catalogue.db").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("scheme", ["iscsi", "ISCSI"])
def test_no_part_of_a_secret_with_blanks_is_shown(alone: Lunmap, scheme: str) -> None:
    url = f"{scheme}://me%open sesame@/target/0"
    assert "sesame" not in alone.fails("disk add d", url)
    table = "0 8 linear " + url.replace(" ", "\\ ") + " 0"
    assert "sesame" not in alone.fails("dm create d --table", table)


def test_help_that_cannot_be_written_is_a_failure(alone: Lunmap) -> None:
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run(
            alone.argv("--help"), stdout=full, stderr=subprocess.PIPE, check=False
        )
    assert (done.returncode, b"No space" in done.stderr) == (1, True)
