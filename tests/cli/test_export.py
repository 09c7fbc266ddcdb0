"""Exports in the catalogue, and what is refused before LIO is touched. tests/guest has the rest."""

import errno
import json
import re
from typing import Any

import pytest
from conftest import Lunmap
from test_owner import ask, connect, request

A, B = "iqn.2026-12.org.example:a", "iqn.2026-12.org.example:b"
CHAP = {"chap_user": 'o\'brien "é"', "chap_secret": "'); DROP TABLE exports; --é"}


@pytest.fixture
def tank(served: Lunmap) -> Lunmap:
    served("pool create tank --data data --size 16M")
    served("volume create tank/a 1M")
    return served


def call(lunmap: Lunmap, method: str, **params: object) -> Any:
    """The result, or else the error."""
    with connect(lunmap) as stream:
        reply = ask(stream, request(f"export.{method}", **params))
    return reply.get("result", reply.get("error"))


@pytest.mark.parametrize(
    "command",
    [
        "create tank/a",
        f"create tank/a --open --initiator {A}",
        "create tank/a --open --closed",
        "create tank/a --open --chap-user me",
        f"allow tank/a {A} --mutual-secret-file -",
        "restore --wait soon",
        "restore --wait 5d",
    ],
)
def test_misuse(alone: Lunmap, command: str) -> None:
    alone.fails(f"export {command}", status=2)
    assert not alone.state.exists()


def test_with_no_catalogue_there_is_nothing_to_list_or_restore(alone: Lunmap) -> None:
    assert alone.json("export list")["exports"] == []
    assert alone.json("export restore --wait 1h")["exports"] == []
    assert "no catalogue" in alone.fails("export create tank/a --open")
    assert not alone.state.exists()


def test_a_secret_file_that_is_wrong_is_not_quoted(alone: Lunmap) -> None:
    command = "export create tank/a --open --chap-user me --chap-secret-file"
    assert "sesame" not in alone.fails(command, "open-sesame")
    for secret in (b"sesame\xff", b"ses\0ame", "sesame".encode("utf-16")):
        assert "UTF-8" in alone.fails(command, "-", stdin=secret)


def test_bad_settings_are_refused_and_leave_nothing(tank: Lunmap) -> None:
    tank("volume create tank/odd 1536")
    tank("disk add base base --size 1M")
    tank("volume create tank/over 1M --origin @base")
    names = ["", "host", "iqn.2026-12.example", f"{A} b", f"{A}'", f"{A}é", f"{A}/../b", f"{A}_b"]
    portals = ["", "host", "1.2.3", "1.2.3.4:", "1.2.3.4:0", "1.2.3.4:65536", "[::1", "::1/x", 1]
    secrets = ["", "NULLsesame", " sesame", "sesame ", "sesame\n", "sesame\tx", "sesame" * 43]
    cases: list[tuple[dict[str, Any], str]] = [
        *(({"initiator": [A, name]}, "no iSCSI name") for name in [*names, A + "x" * 200]),
        *(({"target": name}, "no iSCSI name") for name in [*names, f"{A}\n"]),
        *(({"portal": [portal]}, "no portal") for portal in portals),
        *(({"chap_user": "me", "chap_secret": secret}, "CHAP secret must") for secret in secrets),
        *(({"block_size": size}, "block size must") for size in (0, 256, 1000, 8192)),
        ({"chap_user": "me"}, "both"),
        ({"mutual_user": "me", "mutual_secret": "sesame"}, "--chap-user"),
        (CHAP | {"mutual_user": "me", "mutual_secret": CHAP["chap_secret"]}, "must differ"),
        ({"open": True, "initiator": [A]}, "open to every"),
        ({"name": "tank/odd", "block_size": 4096}, "no whole number"),
        ({"name": "tank/none"}, "no device"),
        ({"name": "tank/a b"}, "name"),
        ({"name": "tank"}, "is a pool"),
        ({"name": "base"}, "--read-only"),
        ({"needs_runner": True}, "tcmu-runner"),
    ]
    for params, reason in cases:
        message = call(tank, "define", **{"name": "tank/a"} | params).get("message", "")
        assert reason in message and "sesame" not in message, params
    assert tank.json("export list") == {"exports": []}


def test_an_export_is_kept_as_plain_text_and_shown_without_secrets(tank: Lunmap) -> None:
    portals = ["[0:0::1]:03261", "192.0.2.1", "192.0.2.1:3260", "2001:DB8::1"]
    settings = CHAP | {"name": "tank/a", "portal": portals}
    assert call(tank, "define", **settings, initiator=[A.upper()])["is_new"]
    tank.restart(kill=True)
    assert not call(tank, "define", **settings)["is_new"]
    for change in ({"open": True}, {"read_only": True}, {"target": B}, {"chap_secret": "x"}):
        assert call(tank, "define", **settings | change)["code"] == errno.EEXIST

    export = tank.json("export show tank/a")
    assert tank.json("export list") == {"exports": [export]}
    assert export["portals"] == ["192.0.2.1:3260", "[2001:db8::1]:3260", "[::1]:3261"]
    assert not export["active"]
    assert [(one["name"], one["chap_user"]) for one in export["initiators"]] == [
        (A, CHAP["chap_user"])
    ]
    assert call(tank, "definition", name="tank/a")["chap_secret"] == CHAP["chap_secret"]
    assert "DROP" not in json.dumps(export) + tank("export show tank/a")


def test_chap_is_never_dropped_by_omission_nor_left_optional(tank: Lunmap) -> None:
    call(tank, "define", name="tank/a")
    assert call(tank, "define_initiator", name="tank/a", initiator=A, **CHAP)["needs_chap"]
    assert "all or to none" in call(tank, "define_initiator", name="tank/a", initiator=B)["message"]
    again = call(tank, "define_initiator", name="tank/a", initiator=A, read_only=True)
    [kept] = again["initiators"]
    assert (kept["chap_secret"], kept["read_only"]) == (CHAP["chap_secret"], 1)

    assert call(tank, "undefine_initiator", name="tank/a", initiator=A)["was_listed"]
    assert not call(tank, "define_initiator", name="tank/a", initiator=B)["needs_chap"]


def test_names_that_look_alike_get_targets_of_their_own(tank: Lunmap) -> None:
    for name in ("A", "a_", "a+", "a-", "x" * 128, "x" * 127 + "y"):
        tank(f"volume create tank/{name} 1M")
        call(tank, "define", name=f"tank/{name}")
    exports = tank.json("export list")["exports"]
    assert len({e["target"] for e in exports}) == len({e["backstore"] for e in exports}) == 6
    for export in exports:
        assert re.fullmatch(r"iqn\.\d{4}-\d\d\.[a-z0-9.:-]{3,211}", export["target"])
        assert len(export["backstore"]) < 128
    assert call(tank, "define", name="tank/a", target=exports[0]["target"])["code"] == errno.EEXIST


def test_an_exported_device_keeps_its_name_even_while_lio_is_empty(tank: Lunmap) -> None:
    tank("disk add db db --size 1M")
    tank("snapshot create old --origin @db --store store --size 1M")
    tank("volume create tank/0 1M")
    for name in ("tank/a", "old"):
        call(tank, "define", name=name)
    for command in (
        "volume delete tank/a",
        "volume rename tank/a b",
        "volume rename tank/a b --force",
        "dm remove tank/a --force",
        "pool remove tank --force",
        "snapshot delete old",
        "snapshot merge old",
    ):
        assert "lunmap export delete" in tank.fails(command)
    assert len(tank.json("volume list")["volumes"]) == 2

    call(tank, "undefine", name="tank/a")
    tank("volume delete tank/a")
