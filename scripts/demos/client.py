"""Reaches into a serving demo from another terminal."""

import contextlib
import fcntl
import os
import select
import shlex
import socket
import sys
import termios
import tty
from collections.abc import Iterator
from pathlib import Path

from guest import wire

from demos.server import SOCKET
from demos.stage import DemoError


class Connection:
    def __init__(self, data: Path) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        try:
            with contextlib.chdir(data):
                self.socket.connect(SOCKET)
        except (FileNotFoundError, ConnectionRefusedError):
            raise DemoError(f"no demo is serving {data}; start one with --serve") from None
        self.requests = self.socket.makefile("wb")
        self.replies = wire.receive(self.socket.makefile("rb"))

    def ask(self, want: str, command: str = "", stdin: bytes = b"") -> None:
        wire.send(self.requests, {"want": want, "command": command}, stdin)

    def reply(self) -> tuple[wire.Header, list[bytes]]:
        for message in self.replies:
            return message
        raise DemoError("the demo stopped serving")

    def finish(self) -> int:
        """Prints what the command printed, and returns its status."""
        header, (stdout, stderr) = self.reply()
        sys.stdout.buffer.write(stdout)
        sys.stderr.buffer.write(stderr)
        return int(header["status"])


def run(data: Path, words: list[str]) -> int:
    """A single word is a shell command line, as it would be for ssh."""
    connection = Connection(data)
    connection.ask("run", words[0] if len(words) == 1 else shlex.join(words))
    return connection.finish()


def stop(data: Path) -> int:
    Connection(data).ask("stop")
    with open(data / "lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
    return 0


@contextlib.contextmanager
def raw_terminal() -> Iterator[None]:
    settings = termios.tcgetattr(sys.stdin)
    tty.setraw(sys.stdin)
    try:
        yield
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, settings)


def relay(terminal: socket.socket, end: socket.socket) -> None:
    """Joins this terminal to the guest's until there is something to read from end."""
    while True:
        ready = select.select([sys.stdin, terminal, end], [], [])[0]
        if terminal in ready and (output := terminal.recv(4096)):
            sys.stdout.buffer.write(output)
        elif sys.stdin in ready and (keys := os.read(sys.stdin.fileno(), 4096)):
            terminal.sendall(keys)
        else:
            return


def shell(data: Path) -> int:
    connection = Connection(data)
    if not sys.stdin.isatty():
        connection.ask("run", "bash", sys.stdin.buffer.read())
        return connection.finish()

    with open(data / "shell.lock", "w") as lock, socket.socket(socket.AF_UNIX) as terminal:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DemoError("the guest has one terminal, which is in use; try --run") from None
        connection.ask("terminal")
        terminal.connect(connection.reply()[0]["path"])
        columns, rows = os.get_terminal_size(sys.stdin.fileno())
        term = shlex.quote(os.environ.get("TERM", "vt100"))
        connection.ask(
            "run",
            f"exec <>/dev/hvc0 >&0 2>&0; stty sane rows {rows} cols {columns}; cd /srv;"
            f"TERM={term} PS1='guest:\\w# ' exec bash --norc -i",
        )
        with raw_terminal():
            relay(terminal, connection.socket)
    return connection.finish()
