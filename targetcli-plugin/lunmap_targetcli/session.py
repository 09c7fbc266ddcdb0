"""What the plugin knows during one command line."""

from __future__ import annotations

from typing import ClassVar

from targetcli.ui_node import UINode

from lunmap_targetcli import control
from lunmap_targetcli.control import ControlError, Json, NoCatalogueError, NoOwnerError

# How long `ls` and completion wait for a daemon that hangs.
PATIENCE_SECONDS = 10

LISTS: dict[str, tuple[str, str, Json]] = {
    "pool": ("pool.list", "pools", {}),
    "volume": ("volume.list", "volumes", {"quick": True}),
    "snapshot": ("snapshot.list", "snapshots", {}),
    "clone": ("clone.list", "clones", {}),
    "device": ("dm.ls", "devices", {}),
}


class Session:
    """Each list is fetched once for a line, however many nodes show it, and only if one does."""

    _by_shell: ClassVar[dict[object, Session]] = {}

    def __init__(self) -> None:
        self.line = ""
        self._lists: dict[str, dict[str, Json]] = {}
        self._outage: NoOwnerError | None = None

    @classmethod
    def of(cls, node: UINode) -> Session:
        if node.shell not in cls._by_shell:
            session, stock = cls(), node.shell.run_cmdline

            def run_cmdline(cmdline: str) -> None:
                session.line = cmdline
                session.forget()
                try:
                    stock(cmdline)
                finally:
                    session.forget()

            node.shell.run_cmdline = run_cmdline
            cls._by_shell[node.shell] = session
        return cls._by_shell[node.shell]

    def forget(self) -> None:
        self._lists.clear()
        self._outage = None

    def ask(self, method: str, params: Json) -> Json:
        """For methods that only look. A daemon that hangs is waited for once."""
        if self._outage:
            raise self._outage
        try:
            return control.call(method, params, PATIENCE_SECONDS)
        except NoOwnerError as error:
            self._outage = error
            raise

    def all(self, kind: str) -> dict[str, Json]:
        """By name, the entries of one of LISTS."""
        if kind not in self._lists:
            method, key, params = LISTS[kind]
            try:
                entries = self.ask(method, params)[key]
            except NoCatalogueError:
                entries = []
            self._lists[kind] = {entry["name"]: entry for entry in entries}
        return self._lists[kind]

    def one(self, kind: str, name: str) -> Json:
        if name not in self.all(kind):
            raise ControlError(f"there is no {kind} '{name}'")
        return self.all(kind)[name]

    def volumes_of(self, pool: str) -> list[str]:
        """Their names, without the pool's."""
        prefix = f"{pool}/"
        return [name.removeprefix(prefix) for name in self.all("volume") if name.startswith(prefix)]
