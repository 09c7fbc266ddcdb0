"""A client of the control socket, which docs/control.md describes. It knows no targetcli."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable
from typing import Any

Json = dict[str, Any]

# tcmu-runner looks for a new catalogue once a second.
TAKE_OVER_SECONDS = 30


class ControlError(Exception):
    """A method failed, or could not be called. The text is for the user."""


class NoOwnerError(ControlError):
    """Nothing answers on the socket."""


class NoCatalogueError(NoOwnerError):
    """lunmap has never been used on this host."""


def state_directory() -> str:
    return os.environ.get("LUNMAP_STATE") or "/var/lib/lunmap"


def connect(connection: socket.socket) -> None:
    state = state_directory()
    try:
        # Through a descriptor, as a socket's path is limited to 107 bytes.
        directory = os.open(state, os.O_PATH | os.O_DIRECTORY)
        try:
            connection.connect(f"/proc/self/fd/{directory}/control.sock")
        finally:
            os.close(directory)
    except PermissionError:
        raise ControlError(f"no permission for {state}: run targetcli as root") from None
    except (FileNotFoundError, ConnectionRefusedError):
        if os.path.exists(f"{state}/catalogue.db"):
            raise NoOwnerError("tcmu-runner does not serve lunmap: run 'lunmap doctor'") from None
        raise NoCatalogueError(f"there is no catalogue in {state}: run 'lunmap init'") from None


def call(
    method: str,
    params: Json,
    timeout: float | None = None,
    on_progress: Callable[[Json], None] = lambda _: None,
) -> Json:
    """Each call has a connection of its own, so none is left stale by a restart or by Ctrl-C."""
    request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            connect(connection)
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as lines:
                for message in map(json.loads, lines):
                    if "error" in message:
                        raise ControlError(message["error"]["message"])
                    if "result" in message:
                        return dict(message["result"])
                    if message["method"] == "progress":
                        on_progress(message["params"])
    except (OSError, ValueError) as error:
        raise NoOwnerError(f"tcmu-runner does not answer ({error}): run 'lunmap doctor'") from None
    raise NoOwnerError("tcmu-runner ended before it answered: see whether the command took effect")


def ensure_catalogue() -> None:
    """Without a catalogue tcmu-runner opens no socket, so the first one is made by the command."""
    try:
        call("owner", {})
    except NoCatalogueError:
        done = subprocess.run(["lunmap", "init"], capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise ControlError(done.stderr.strip()) from None
        await_owner()


def await_owner() -> None:
    deadline = time.monotonic() + TAKE_OVER_SECONDS
    while True:
        try:
            call("owner", {})
            return
        except NoOwnerError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)
