"""Fixtures for tests of the command line.

Each test gets an empty directory, which is also its current one, with a state directory in it.

lunmap  runs the test twice: with no owner, and with `lunmap serve` as the lasting owner
alone   only with no owner
served  only with a lasting owner

The program is taken from $LUNMAP_BUILD, by default build/.
"""

from __future__ import annotations

import json
import os
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
TIMEOUT = 120
BUILD = Path(os.environ.get("LUNMAP_BUILD", Path(__file__).parents[2] / "build")).resolve()


def wait_until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


class Lunmap:
    """A command is split as a shell would; further arguments are single words."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.state = directory / "state"
        self.socket = directory / "nbd.sock"
        self.owner: subprocess.Popen[bytes] | None = None
        self.started: list[subprocess.Popen[bytes]] = []

    def argv(self, command: str, *words: object) -> list[str]:
        program = [str(BUILD / "lunmap"), "--state", str(self.state)]
        return [*program, *shlex.split(command), *map(str, words)]

    def attempt(
        self, command: str, *words: object, stdin: bytes = b""
    ) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(
            self.argv(command, *words),
            input=stdin,
            capture_output=True,
            timeout=TIMEOUT,
            check=False,
        )

    def output(self, command: str, *words: object, stdin: bytes = b"") -> bytes:
        done = self.attempt(command, *words, stdin=stdin)
        assert (done.returncode, done.stderr.decode()) == (0, ""), done.args
        return done.stdout

    def __call__(self, command: str, *words: object, stdin: bytes = b"") -> str:
        """Runs a command that must succeed, and returns what it printed."""
        return self.output(command, *words, stdin=stdin).decode()

    def json(self, command: str, *words: object) -> Any:
        return json.loads(self("--json " + command, *words))

    def fails(self, command: str, *words: object, status: int = 1, stdin: bytes = b"") -> str:
        """Runs a command that must fail with one line, and returns that line."""
        done = self.attempt(command, *words, stdin=stdin)
        line = done.stderr.decode(errors="replace")
        assert done.returncode == status, (done.args, line)
        assert line.startswith("lunmap: ")
        assert line.count("\n") == 1, line
        return line

    def start(self, command: str, *words: object) -> subprocess.Popen[bytes]:
        """Starts a command with pipes for its streams. It is killed when the test ends."""
        pipe = subprocess.PIPE
        process = subprocess.Popen(self.argv(command, *words), stdin=pipe, stdout=pipe, stderr=pipe)
        self.started.append(process)
        return process

    def start_copy(self, source: str, dest: str) -> subprocess.Popen[bytes]:
        """Starts a copy, and returns once it has a device open."""
        process = self.start("copy", source, dest)
        # Were the next command to become the owner, it would have to outstay the copy.
        wait_until((self.state / "control.sock").exists)
        wait_until(lambda: any(device["open"] for device in self.json("dm ls")["devices"]))
        return process

    def read(self, name: str) -> bytes:
        return self.output("copy", f"@{name}", "-")

    def write(self, name: str, data: bytes) -> None:
        """Writes at the start of a device."""
        self("copy", "-", f"@{name}", stdin=data)

    def file(self, name: str, size: int, data: bytes = b"") -> Path:
        """Makes a sparse file that starts with data."""
        path = self.directory / name
        path.write_bytes(data)
        os.truncate(path, size)
        return path

    def start_owner(self) -> None:
        """Starts the lasting owner, which serves NBD on self.socket."""
        self.socket.unlink(missing_ok=True)
        log = self.directory / "owner.log"
        with log.open("ab") as stream:
            owner = subprocess.Popen(
                self.argv("serve --socket", self.socket), stdout=stream, stderr=stream
            )
        self.owner = owner
        wait_until(lambda: owner.poll() is not None or self._is_owned_by_server())
        assert owner.poll() is None, log.read_text()

    def _is_owned_by_server(self) -> bool:
        return self.socket.exists() and (self.state / "control.sock").exists()

    def stop_owner(self, *, kill: bool = False) -> None:
        owner, self.owner = self.owner, None
        if owner is None:
            return
        owner.send_signal(signal.SIGKILL if kill else signal.SIGTERM)
        try:
            status = owner.wait(TIMEOUT)
        finally:
            owner.kill()
        if kill:
            (self.state / "control.sock").unlink(missing_ok=True)
        assert kill or status == 0, (self.directory / "owner.log").read_text()

    def restart(self, *, kill: bool = False) -> None:
        """Restarts the lasting owner, if there is one."""
        if self.owner:
            self.stop_owner(kill=kill)
            self.start_owner()

    def close(self) -> None:
        for process in self.started:
            with process:
                process.kill()
        self.stop_owner()


@pytest.fixture
def alone(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Lunmap]:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LUNMAP_STATE", str(tmp_path / "state"))
    monkeypatch.setenv("LUNMAP_SYSLOG", str(tmp_path / "syslog"))
    runner = Lunmap(tmp_path)
    yield runner
    runner.close()


@pytest.fixture
def served(alone: Lunmap) -> Lunmap:
    alone.start_owner()
    return alone


@pytest.fixture(params=["alone", "served"])
def lunmap(request: pytest.FixtureRequest) -> Lunmap:
    runner: Lunmap = request.getfixturevalue(request.param)
    return runner
