"""All that is changed in targetcli itself. Each change acts after the stock code has run."""

from __future__ import annotations

import functools
from collections.abc import Callable

from targetcli.ui_backstore import UIBackstores
from targetcli.ui_node import UINode
from targetcli.ui_root import UIRoot

from lunmap_targetcli import warn_of_failure
from lunmap_targetcli.backstores import extend_backstores
from lunmap_targetcli.pools import PoolsNode
from lunmap_targetcli.session import Session


def after_refresh(node_class: type[UINode], extend: Callable[[UINode], object]) -> None:
    """A refresh throws a node's children away, so ours are added after every one."""
    stock = node_class.refresh

    @functools.wraps(stock)
    def refresh(node: UINode) -> None:
        stock(node)
        try:
            Session.of(node)
            extend(node)
        except Exception as error:
            node_class.refresh = stock  # type: ignore[method-assign]
            warn_of_failure(error)
            stock(node)

    node_class.refresh = refresh  # type: ignore[method-assign, assignment]


def graft() -> None:
    after_refresh(UIRoot, PoolsNode)
    after_refresh(UIBackstores, extend_backstores)
