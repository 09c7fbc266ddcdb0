"""What all of the plugin's nodes share: calls, errors, summaries and completion."""

from __future__ import annotations

import re
import stat
import sys
from collections.abc import Callable, Iterable

from targetcli.ui_backstore import complete_path
from targetcli.ui_node import ExecutionError, UINode

from lunmap_targetcli import control
from lunmap_targetcli.control import ControlError, Json
from lunmap_targetcli.session import Session

Summary = tuple[str, "bool | None"]
Completer = Callable[[dict[str, str], str, str], list[str]]

# The shell drops the rest of a line at such a character, without a word.
UNREADABLE = re.compile(r"[^A-Za-z0-9 \t\r\n?;&*$!#,=_\\+/.<>()~@:%\[\]-]")
SWITCHES = {"force", "read_only", "wait"}
DEVS = {"data", "metadata", "origin", "store"}


class Node(UINode):
    """A subclass gives describe() for `ls`, and choices() for completion."""

    @property
    def session(self) -> Session:
        return Session.of(self)

    def describe(self) -> Summary:
        return super().summary()

    def choices(self, command: str, parameter: str) -> Iterable[str]:
        return ()

    def call(self, method: str, **params: object) -> Json:
        """Parameters that are None count as absent."""
        self.assert_root()
        has_shown_progress = False

        def show_progress(progress: Json) -> None:
            nonlocal has_shown_progress
            if sys.stdout.isatty() and progress["total"]:
                has_shown_progress = True
                percent = 100 * progress["done"] // progress["total"]
                print(f"\r{progress['what']}: {percent}%", end="", flush=True)

        try:
            result = control.call(method, params, on_progress=show_progress)
        finally:
            self.session.forget()
            if has_shown_progress:
                print("\r\033[K", end="", flush=True)
        if result.get("note"):
            self.shell.log.info(result["note"])
        return result

    def switch(self, value: str | None, default: bool = False) -> bool:
        return bool(self.ui_eval_param(value, "bool", default))

    def show_fields(self, fields: Json) -> None:
        for key, value in fields.items():
            if value is not None:
                text = str(value).lower() if isinstance(value, bool) else value
                self.shell.con.display(f"{key}: {text}")

    def show_ranges(self, ranges: list[Json]) -> None:
        for entry in ranges:
            self.shell.con.display(f"{entry['offset']} {entry['length']}")

    def summary(self) -> Summary:
        try:
            return self.describe()
        except Exception as error:
            return self.explain(error), False

    def execute_command(
        self, command: str, pparams: Iterable[str] = (), kparams: dict[str, str] | None = None
    ) -> object:
        """Any exception but ExecutionError would end the shell, with its configuration unsaved."""
        if unreadable := UNREADABLE.search(self.session.line):
            raise ExecutionError(
                f"targetcli cannot read the character {unreadable[0]!r}, and has no quoting: "
                "use the lunmap command for this"
            )
        try:
            return super().execute_command(command, pparams, kparams or {})
        except (ExecutionError, BrokenPipeError):
            raise
        except Exception as error:
            has_force = "force" in self.get_command_signature(command)[0]
            advice = "use force=true" if has_force else "use the lunmap command with --force"
            raise ExecutionError(self.explain(error).replace("use --force", advice)) from error

    @staticmethod
    def explain(error: Exception) -> str:
        return str(error) if isinstance(error, ControlError) else f"{type(error).__name__}: {error}"

    def get_completion_method(self, command: str) -> Completer:
        def complete(_given: dict[str, str], text: str, parameter: str) -> list[str]:
            self.session.forget()
            try:
                words = self.candidates(command, parameter, text)
            except (ControlError, OSError):
                return []
            matches = sorted(word for word in words if word.startswith(text))
            is_whole = len(matches) == 1 and not matches[0].endswith("/")
            return [f"{matches[0]} "] if is_whole else matches

        return super().get_completion_method(command) or complete

    def candidates(self, command: str, parameter: str, text: str) -> Iterable[str]:
        if parameter in SWITCHES:
            return "true", "false"
        if parameter not in DEVS:
            return list(self.choices(command, parameter))
        # readline sees "@" as part of the word.
        if text.startswith("@"):
            return [f"@{name}" for name in self.session.all("device") if ":" not in name]
        return complete_path(text or "/", lambda mode: stat.S_ISBLK(mode) or stat.S_ISREG(mode))


class ListNode(Node):
    """Its children follow the catalogue, which other programs change too, with no `refresh`."""

    def child_names(self) -> Iterable[str]:
        raise NotImplementedError

    def make_child(self, name: str) -> UINode:
        raise NotImplementedError

    @property
    def children(self) -> set[UINode]:
        try:
            names = set(self.child_names())
        except Exception:  # The summary tells of it.
            return set()
        self._children = {child for child in self._children if child.name in names}
        for name in names - {child.name for child in self._children}:
            self.make_child(name)
        return self._children

    def get_child(self, name: str) -> UINode:
        for child in self.children:
            if child.name == name:
                return child
        text, is_healthy = self.summary()
        reason = f" ({text})" if is_healthy is False else ""
        raise ValueError(f"No such path {self.path}/{name}{reason}")

    def refresh(self) -> None:
        pass
