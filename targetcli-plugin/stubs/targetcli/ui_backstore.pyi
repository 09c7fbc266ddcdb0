from collections.abc import Callable, Iterator

from targetcli.ui_node import UINode

class RTSLibError(Exception): ...

class UserBackedStorageObject:
    name: str
    plugin: str
    config: str
    size: int
    status: str
    def __init__(
        self,
        name: str,
        config: str,
        size: int,
        wwn: str | None,
        hw_max_sectors: int,
        control: str | None,
    ) -> None: ...

class RTSRoot:
    storage_objects: Iterator[UserBackedStorageObject]

class UIBackstores(UINode): ...

class UIUserBackedBackstore(UINode):
    handler: str

class UIUserBackedStorageObject(UINode):
    rtsnode: UserBackedStorageObject
    def __init__(self, storage_object: UserBackedStorageObject, parent: UINode) -> None: ...

def bytes_to_human(size: int) -> str: ...
def complete_path(path: str, stat_fn: Callable[[int], bool]) -> list[str]: ...
