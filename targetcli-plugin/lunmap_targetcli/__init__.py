"""lunmap's nodes and commands in targetcli, which has no plugin mechanism of its own.

lunmap-targetcli.pth calls activate() before targetcli has started. The rest of the package is
imported once targetcli's own modules are there, and whatever goes wrong leaves those working.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

ROOT_MODULE = "targetcli.ui_root"


def warn_of_failure(error: Exception) -> None:
    print(
        f"lunmap: the targetcli plugin failed, so only stock commands are available: {error!r}. "
        "LUNMAP_TARGETCLI=off turns it off.",
        file=sys.stderr,
    )


class ExtendingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        try:
            from lunmap_targetcli.graft import graft

            graft()
        except Exception as error:
            warn_of_failure(error)


class RootModuleFinder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name == ROOT_MODULE else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = ExtendingLoader(name, spec.loader.path)
        return spec


def activate() -> None:
    if os.environ.get("LUNMAP_TARGETCLI") != "off" and RootModuleFinder not in sys.meta_path:
        sys.meta_path.insert(0, RootModuleFinder)
