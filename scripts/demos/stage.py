"""Shows each command as a user would type it, runs it, and shows what came back."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

from guest.machine import IQN_PREFIX, OPEN_TARGET, TIMEOUT, Guest

IQN = f"{IQN_PREFIX}:demo"
CREATE_TARGET = [f"/iscsi create {IQN}", f"/iscsi/{IQN}/tpg1 set attribute {OPEN_TARGET}"]
BOLD, DIM, GREEN, YELLOW, CYAN = "1", "2", "32", "33", "36"


class DemoError(Exception):
    """Something that the person running the demo should read as one message."""


def paint(colour: str, text: str) -> str:
    plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR")
    return text if plain else f"\033[{colour}m{text}\033[0m"


def add_lun(subtype: str, name: str, size: str, cfgstring: str, number: int) -> list[str]:
    """The targetcli commands that make a backstore and export it."""
    return [
        f"/backstores/user:{subtype} create {name} {size} {cfgstring}",
        f"/iscsi/{IQN}/tpg1/luns create /backstores/user:{subtype}/{name} {number}",
    ]


class Stage:
    def __init__(self, guest: Guest, folder: Path) -> None:
        self.folder = folder
        self.machine = guest
        self.checks = 0
        self.environment = dict(os.environ)

    def heading(self, title: str) -> None:
        print(f"\n{paint(BOLD, title)}\n{'=' * len(title)}")

    def say(self, text: str) -> None:
        print(f"\n{textwrap.fill(text, 88)}\n")

    def guest(self, command: str) -> str:
        self._show_command(YELLOW, "guest#", command)
        return self._show_output(self.machine.run(command))

    def targetcli(self, *commands: str) -> None:
        self._show_command(YELLOW, "guest#", "targetcli")
        for command in commands:
            self._show_command(YELLOW, "    />", command)
        self._show_output(self.machine.targetcli(*commands))

    def host(self, command: str) -> str:
        self._show_command(CYAN, "host$ ", command)
        result = subprocess.run(
            ["timeout", "--foreground", str(TIMEOUT), "bash", "-o", "pipefail", "-c", command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=self.folder,
            env=self.environment,
        )
        self._show_output(result.stdout)
        if result.returncode != 0:
            raise DemoError(f"that command ended with status {result.returncode}")
        return result.stdout

    def export_variable(self, name: str, value: str) -> None:
        self._show_command(CYAN, "host$ ", f"{name}={value}")
        self.environment[name] = value

    def check(self, holds: bool, claim: str) -> None:
        if not holds:
            raise DemoError(f"this should be so, and is not: {claim}")
        self.checks += 1
        print(f"  {paint(GREEN, 'ok:')} {claim}")

    def _show_command(self, colour: str, prompt: str, command: str) -> None:
        print(f"  {paint(colour, prompt)} {paint(BOLD, command)}")

    def _show_output(self, output: str) -> str:
        for line in output.splitlines():
            print(f"         {paint(DIM, line)}")
        return output
