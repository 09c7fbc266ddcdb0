"""lunmap's nodes under /backstores, and their storage objects.

targetcli builds them as always, and each then has its class changed to a subclass from here. So
nothing depends on how a version constructs them, and a failure leaves them stock.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from targetcli.ui_backstore import (
    RTSLibError,
    RTSRoot,
    UIUserBackedBackstore,
    UIUserBackedStorageObject,
    UserBackedStorageObject,
    bytes_to_human,
)
from targetcli.ui_node import ExecutionError, UINode

from lunmap_targetcli import summaries
from lunmap_targetcli.control import ControlError, Json
from lunmap_targetcli.devices import (
    CloneCommands,
    DeviceCommands,
    MergeCommand,
    OriginCommands,
    SnapshotCommands,
    VolumeCommands,
    device_of,
)
from lunmap_targetcli.node import Node, Summary

# As for `lunmap export`: cli/export_tuning.h has the reasons.
TRANSFER_BYTES = 1 << 20
TCMU_OPTIONS = {"data_pages_per_blk": "16", "cmd_ring_size_mb": "1"}

SIZE = re.compile(r"[0-9.]+([KMGTPE]i?)?B?", re.IGNORECASE)
OBJECT_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,126}")


class StorageObject(DeviceCommands, UIUserBackedStorageObject):
    def describe(self) -> Summary:
        try:
            size = self.session.one("device", self.device)["size"]
            parts = summaries.of_device(self.session, self.device) + self.pool_trouble()
        except ControlError as error:
            size, parts = self.rtsnode.size, [(str(error), False)]
        mode = "ro " if "read_only" in self.rtsnode.config.split(";")[1:] else ""
        stock = f"{self.device} ({bytes_to_human(size)}) {mode}{self.rtsnode.status}"
        return summaries.join([(stock, True), *parts])

    def pool_trouble(self) -> list[summaries.Health]:
        pool = self.session.all("pool").get(self.device.rpartition("/")[0])
        trouble = pool and "error" not in pool and summaries.pool_trouble(pool)
        return [(f"pool {trouble}", False)] if trouble else []


class VolumeObject(StorageObject, VolumeCommands):
    pass


class OriginObject(StorageObject, OriginCommands):
    pass


class SnapshotObject(StorageObject, SnapshotCommands):
    pass


class CloneObject(StorageObject, CloneCommands):
    pass


def extend_object(node: UINode) -> None:
    if not isinstance(node, UIUserBackedStorageObject):
        raise TypeError(f"{node.path} is no user-backed storage object")
    subtype, device = node.rtsnode.config.partition("/")[0], device_of(node.rtsnode)
    by_subtype = {"snapshot": SnapshotObject, "clone": CloneObject}
    node.__class__ = by_subtype.get(subtype, VolumeObject if "/" in device else OriginObject)
    if isinstance(node, StorageObject):
        node.device = device
    if isinstance(node, CloneObject):
        node.define_settings()


def tcmu_options(control: str | None) -> dict[str, str]:
    """Ours, and then the user's."""
    options = dict(TCMU_OPTIONS)
    for option in control.split(",") if control else ():
        key, _, value = option.partition("=")
        if not (value.isdigit() or value == "-1"):
            raise ExecutionError(f"cannot read '{option}' in control: write KEY=NUMBER,KEY=NUMBER")
        options[key] = value
    if int(options.get("hw_block_size", 512)) not in (1 << shift for shift in range(9, 17)):
        raise ExecutionError("hw_block_size is no power of two from 512 to 65536: use 512 or 4096")
    return options


def check_object_name(name: str) -> None:
    if not OBJECT_NAME.fullmatch(name):
        raise ExecutionError(
            f"'{name}' cannot name a storage object: use up to 127 letters, digits and _ . + -"
        )
    if any(other.plugin == "user" and other.name == name for other in RTSRoot().storage_objects):
        raise ExecutionError(f"a user: backstore has an object '{name}' already: use another name")


class Backstore(Node, UIUserBackedBackstore):
    def refresh(self) -> None:
        super().refresh()
        self.extend_children()

    def extend_children(self) -> None:
        for child in self.children:
            extend_object(child)

    def devices(self) -> Iterable[str]:
        """Those that completion offers."""
        devices = self.session.all("device")
        return (name for name in devices if devices[name]["kind"] != "pool" and ":" not in name)

    def choices(self, command: str, parameter: str) -> Iterable[str]:
        if command == "create" and parameter in ("size", "cfgstring"):
            return self.devices()
        return super().choices(command, parameter)

    def prepare(self, cfgstring: str, size: str | None) -> Json:
        """Finds or makes the device."""
        return self.call("backstore.prepare", cfgstring=f"{self.handler}/{cfgstring}", size=size)

    def ui_command_create(
        self,
        name: str,
        size: str | None = None,
        cfgstring: str | None = None,
        wwn: str | None = None,
        hw_max_sectors: str | None = None,
        control: str | None = None,
    ) -> UINode | None:
        """
        Creates a storage object for the lunmap device that cfgstring names, and
        the device too if it never existed. cfgstring is `name` unless given.

        Only a new thin volume needs a size, such as 10G or 1.5T. A larger size
        grows a volume, and a smaller one has no effect.

        hw_max_sectors makes transfers of 1 MiB unless given. For 4 KiB sectors,
        add control=hw_block_size=4096. ;read_only after the device's name makes
        this storage object read-only.

        EXAMPLES
        ========
        /backstores/user:thin create vm1 10G tank/vm1
        /backstores/user:thin create monday tank/monday
        /backstores/user:era create db db;origin=/dev/sdb
        /backstores/user:snapshot create s1 s1;origin=@db;store=/srv/s1.cow
        /backstores/user:clone create vm2 vm2;source=nbd://old/vm2;dest=@tank/vm2
        /backstores/user:table create big
        """
        self.assert_root()
        if size and not cfgstring and not SIZE.fullmatch(size):
            size, cfgstring = None, size
        sectors = self.ui_eval_param(hw_max_sectors, "number", None)
        if sectors is not None and not 0 < sectors < 1 << 31:
            raise ExecutionError("hw_max_sectors is out of range: leave it out for 1 MiB")
        options = tcmu_options(control)
        check_object_name(name)

        device = self.prepare(cfgstring or name, size)
        try:
            made = UserBackedStorageObject(
                name,
                config=device["cfgstring"],
                size=device["size"],
                wwn=wwn,
                hw_max_sectors=sectors or TRANSFER_BYTES // int(options.get("hw_block_size", 512)),
                control=",".join(f"{key}={value}" for key, value in options.items()),
            )
        except (RTSLibError, OSError) as error:
            raise ExecutionError(
                f"{device['name']} is there, but LIO refused its storage object ({error}): "
                "see tcmu-runner's log and dmesg"
            ) from None
        node = UIUserBackedStorageObject(made, self)
        extend_object(node)
        size = bytes_to_human(device["size"])
        self.shell.log.info(f"Created storage object {name} for {device['name']}, of {size}.")
        return self.new_node(node)


class ThinBackstore(Backstore):
    def devices(self) -> Iterable[str]:
        return [*self.session.all("volume"), *(f"{pool}/" for pool in self.session.all("pool"))]

    def prepare(self, cfgstring: str, size: str | None) -> Json:
        name = cfgstring.partition(";")[0]
        if not size and "/" in name and name not in self.session.all("device"):
            raise ExecutionError(f"there is no volume '{name}': to create it, give a size")
        return super().prepare(cfgstring, size)


class SnapshotBackstore(Backstore, MergeCommand):
    def devices(self) -> Iterable[str]:
        return self.session.all("snapshot")

    def ui_command_destroy(self, snapshot: str) -> None:
        """
        Deletes a classic snapshot and DESTROYS ITS DATA. The origin stays as it
        is. If the snapshot has a storage object, delete that first.
        """
        self.call("snapshot.delete", name=snapshot)
        self.shell.log.info(f"Destroyed snapshot {snapshot}.")


class CloneBackstore(Backstore):
    def devices(self) -> Iterable[str]:
        return self.session.all("clone")


BACKSTORES: dict[str, type[Backstore]] = {
    "user:thin": ThinBackstore,
    "user:snapshot": SnapshotBackstore,
    "user:era": Backstore,
    "user:clone": CloneBackstore,
    "user:table": Backstore,
}


def extend_backstores(backstores: UINode) -> None:
    for node in backstores.children:
        if node.name in BACKSTORES:
            node.__class__ = BACKSTORES[node.name]
        if isinstance(node, Backstore):
            node.extend_children()
