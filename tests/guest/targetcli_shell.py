"""The plugin installed in the guest, and the interactive targetcli on a terminal there."""

import contextlib
import re
import socket
from pathlib import Path

PATIENCE = 120
PLUGIN = Path(__file__).resolve().parents[2] / "targetcli-plugin"
SITE = "/usr/lib/python3/dist-packages"
ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\r|\a")
CURSOR_QUERY, CURSOR_REPLY = b"\x1b[6n", b"\x1b[1;1R"
RED = "\x1b[31m"


@contextlib.contextmanager
def plugin_installed(guest):
    guest.run(f"cp -r {PLUGIN}/lunmap_targetcli {PLUGIN}/lunmap-targetcli.pth {SITE}")
    try:
        yield
    finally:
        if guest.alive:
            guest.run(f"rm -r {SITE}/lunmap_targetcli {SITE}/lunmap-targetcli.pth")


class Shell:
    """Plain `targetcli` on a pseudo-terminal, whose other end is the guest's second console."""

    def __init__(self, guest) -> None:
        self.guest = guest
        self.screen = ""  # what the last keys brought, with its colours
        self.terminal = socket.socket(socket.AF_UNIX)

    def __enter__(self) -> "Shell":
        self.terminal.settimeout(PATIENCE)
        self.terminal.connect(str(self.guest.terminal))
        self.job = self.guest.start(
            "exec <>/dev/hvc0 >&0; stty raw -echo rows 50 cols 200; "
            "TERM=xterm exec script -qec targetcli /dev/null"
        )
        self.greeting = self.expect(r"^/> \Z")
        return self

    def __exit__(self, failure, *_) -> None:
        with self.terminal:
            if not failure:
                self.type("exit\r")
                self.expect("Configuration saved")
                self.job.wait()

    def type(self, keys: str) -> None:
        self.guest.transcript.append(f"targetcli> {keys!r}")
        self.terminal.sendall(keys.encode())

    def expect(self, pattern: str, with_escapes: bool = False) -> str:
        """Reads until the pattern shows, and returns all that came, without colours."""
        data, text, answered = b"", "", 0
        self.screen = ""
        while not re.search(pattern, self.screen if with_escapes else text, re.M):
            try:
                more = self.terminal.recv(65536)
            except TimeoutError:
                more = b""
            assert more, f"no {pattern!r} in:\n{text}"
            data += more
            while answered < data.count(CURSOR_QUERY):
                self.terminal.sendall(CURSOR_REPLY)
                answered += 1
            self.screen = data.decode(errors="replace")
            text = ESCAPE.sub("", self.screen)
            assert not re.search(r"(?s)Traceback.*\n\w+Error", text), text
        return text

    def attempt(self, line: str) -> str:
        """Returns what the command printed."""
        self.type(f"{line}\r")
        # After `help`, the prompt does not start a line.
        return self.expect(r"(?s)\n.*/> \Z").partition("\n")[2].removesuffix("/> ").rstrip()

    def __call__(self, line: str) -> str:
        printed = self.attempt(line)
        assert line.split()[0] == "ls" or RED not in self.screen, printed
        return printed

    def fails(self, line: str) -> str:
        printed = self.attempt(line)
        assert RED in self.screen, printed
        return printed

    def summary(self, path: str) -> str:
        """What `ls` says of one node, with "!" before it if that is in red."""
        line = self(f"ls {path} 1").splitlines()[0]
        is_red = RED in next(row for row in self.screen.split("\n") if "o- " in row)
        return "!" * is_red + line.partition(" [")[2].removesuffix("]")

    def complete(self, start: str) -> str:
        """Returns the line as the tab key leaves it."""
        self.type(f"{start}\t|")
        line = self.expect(r"\|\Z").removesuffix("|")
        self._clear()
        return line

    def choices(self, start: str) -> list[str]:
        """Returns what the tab key offers when it is pressed twice."""
        self.type(f"{start}\t\t")
        # The shell ends by placing the cursor, and takes earlier keys for the terminal's answer.
        text = self.expect(r"\x1b\[\d+;\d+H", with_escapes=True)
        self._clear()
        return " ".join(text.splitlines()[1:-1]).split()

    def _clear(self) -> None:
        self.attempt("\x15")
