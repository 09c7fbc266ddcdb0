"""The short texts that `ls` shows, each with whether all is well."""

from __future__ import annotations

import re

from targetcli.ui_backstore import bytes_to_human

from lunmap_targetcli.control import ControlError, Json
from lunmap_targetcli.session import Session

Health = tuple[str, bool]


def pool_trouble(pool: Json) -> str:
    if "error" in pool:
        return f"unavailable: {pool['error']}"
    if pool["needs_check"]:
        return "needs repair"
    if pool["mode"] != "rw":
        names = {"ro": "read-only", "out_of_data_space": "full"}
        return str(names.get(pool["mode"], pool["mode"].replace("_", " ")))
    return "low on space" if 0 < pool["threshold"] <= pool["used_percent"] else ""


def of_pool(pool: Json) -> Health:
    trouble = pool_trouble(pool)
    if "error" in pool:
        return trouble, False
    usage = (
        f"{bytes_to_human(pool['used'])} of {bytes_to_human(pool['size'])} used "
        f"({pool['used_percent']:.0f}%), metadata {pool['metadata_used_percent']:.0f}%"
    )
    return f"{usage}, {trouble or 'healthy'}", not trouble


def of_volume(volume: Json) -> Health:
    if "error" in volume:
        return f"unavailable: {volume['error']}", False
    parent = f", snapshot of {volume['parent'].partition('/')[2]}" if volume["parent"] else ""
    return f"{bytes_to_human(volume['mapped'])} mapped{parent}", True


def of_snapshot(snapshot: Json) -> Health:
    text = f"snapshot of {snapshot['origin']}"
    if snapshot["used_percent"] is not None:
        text += f", store {snapshot['used_percent']:.0f}% full"
    if snapshot["state"] != "active":
        text += f", {snapshot['state'].replace('_', ' ')}"
    return text, snapshot["state"] in ("active", "merging")


def of_clone(clone: Json) -> Health:
    if clone["state"] == "done":
        return "hydrated", True
    text = clone["state"] if clone["percent"] is None else f"{clone['state']} {clone['percent']}%"
    if clone["seconds_left"] is not None:
        text += f", {clone['seconds_left']} s left"
    if clone["reason"]:
        text += f": {clone['reason']}"
    return text, not clone["reason"] and clone["state"] != "failed"


def of_status(status: str) -> list[Health]:
    if era := re.search(r"^\d+ \d+ era (?:\d+ \d+/\d+ (\d+)|Error)", status):
        return [(f"era {era[1]}", True) if era[1] else ("era metadata unreadable", False)]
    legs = re.findall(r"(?m)^\d+ \d+ mirror .* \d+/\d+ 1 ([A-Z]+) ", status)
    return [("a mirror leg has failed", False)] if set("".join(legs)) - {"A"} else []


def of_layers(session: Session, name: str) -> list[Health]:
    """Asking for a status activates the device, which a pool's many snapshots are spared."""
    found: list[Health] = []
    for part, entry in session.all("device").items():
        if part.partition(":")[0] == name and entry["target"] != "thin":
            found += of_status(session.ask("dm.status", {"name": part})["status"])
    return found


def of_device(session: Session, name: str) -> list[Health]:
    device = session.one("device", name)
    try:
        found = of_layers(session, name)
    except ControlError as error:
        return [(f"unavailable: {error}", False)]

    describers = {"volume": of_volume, "snapshot": of_snapshot, "clone": of_clone}
    for kind, describe in describers.items():
        if name in session.all(kind):
            found.insert(0, describe(session.one(kind, name)))
    if device["read_only"]:
        found.append(("read-only", True))
    if device["suspended"]:
        found.append(("suspended", False))
    return found


def join(parts: list[Health]) -> Health:
    return ", ".join(text for text, _ in parts), all(is_healthy for _, is_healthy in parts)
