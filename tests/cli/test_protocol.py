"""docs/control.md against the methods that there are, and the method behind targetcli's create."""

import re
from pathlib import Path
from typing import Any

from conftest import MIB, Lunmap
from test_owner import ask, connect, request

ROOT = Path(__file__).parents[2]


def call(lunmap: Lunmap, method: str, **params: object) -> Any:
    with connect(lunmap) as stream:
        reply = ask(stream, request(method, **params))
    return reply.get("result", reply.get("error"))


def documented_methods() -> dict[str, list[str]]:
    """By name, the parameters: the first two cells of each row under "Methods"."""
    page = (ROOT / "docs/control.md").read_text()
    tables = page.partition("\n## Methods\n")[2].partition("\n## ")[0]
    return {
        method: re.findall(r"`(\w+)`", parameters)
        for methods, parameters in re.findall(r"(?m)^\| (`.*?) \|(.*?)\|", tables)
        for method in re.findall(r"`([\w.]+)`", methods)
    }


def control_sources() -> str:
    return "".join(path.read_text() for path in (ROOT / "control").glob("*.c"))


def test_the_manual_has_every_method_and_parameter_and_no_other() -> None:
    sources, documented = control_sources(), documented_methods()
    tables = "".join(re.findall(r"(?s)struct lm_method ?\w*\[\].*?\{ 0 \}", sources))
    assert set(documented) == set(re.findall(r'\{ "([\w.]+)",', tables))

    read = re.findall(r'(?:lm_param_\w+|take_setting|_array)\(call, "(\w+)"', sources)
    assert {name for names in documented.values() for name in names} == set(read)


def first_real_complaint(lunmap: Lunmap, method: str, names: list[str]) -> str:
    """Offers each parameter as an object, and mends its type when the method asks for another."""
    fitting = {"text": "x", "a whole": 1, "on or off": False, "an array": []}
    params: dict[str, object] = {name: {} for name in names}
    while True:
        message: str = call(lunmap, method, **params)["message"]
        wish = re.search(rf"'(\w+)' must be ({'|'.join(fitting)})", message)
        if not wish or params[wish[1]] != {}:
            return message
        params[wish[1]] = fitting[wish[2]]


def test_each_method_takes_the_parameters_that_the_manual_gives_it(served: Lunmap) -> None:
    """A missing or unknown one would be named before the last, which keeps it from running."""
    complaints = {
        method: first_real_complaint(served, method, [*names, "nonsense"])
        for method, names in documented_methods().items()
    }
    assert complaints == dict.fromkeys(complaints or [""], "the parameter 'nonsense' is unknown")


def test_preparing_a_cfgstring_does_what_an_open_would(served: Lunmap) -> None:
    def prepare(cfgstring: str, **more: object) -> Any:
        return call(served, "backstore.prepare", cfgstring=cfgstring, **more)

    assert "no pool 'tank'" in prepare("thin/tank/a", size="1M")["message"]
    served("pool create tank --data tank.img --size 16M")
    made = {"name": "tank/a", "cfgstring": "thin/tank/a", "size": 2 * MIB}
    assert prepare("thin/tank/a", size="2M") == prepare("thin/tank/a") == made
    assert "no effect" in prepare("thin/tank/a", size="1M")["note"]
    assert prepare("thin/tank/a", size="3M")["size"] == 3 * MIB

    served("volume delete tank/a")
    assert "was deleted" in prepare("thin/tank/a", size="1M")["message"]

    source, dest = served.file("source", MIB, b"new"), served.file("dest", MIB, b"kept")
    assert "holds data" in prepare(f"clone/c;source={source};dest={dest}")["message"]
    assert dest.read_bytes().startswith(b"kept")
    reply = prepare(f"clone/c;source={source};read_only;dest={dest}.new")
    assert reply == {"name": "c", "cfgstring": "clone/c;read_only", "size": MIB}
    assert served.read("c").startswith(b"new")
