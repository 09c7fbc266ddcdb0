"""/pools, its pools and their volumes."""

from __future__ import annotations

from collections.abc import Iterable

from targetcli.ui_backstore import bytes_to_human
from targetcli.ui_node import ExecutionError, UINode

from lunmap_targetcli import control, summaries
from lunmap_targetcli.devices import VolumeCommands
from lunmap_targetcli.node import ListNode, Summary

# By name: the type in the shell, and the help.
SETTINGS = {
    "threshold": ("number", "Percent of use at which initiators are warned; 0 is never."),
    "no_space": ("string", "What a write does in a full pool: queue or error."),
    "no_space_timeout": ("number", "Seconds that such a write waits."),
    "auto_grow": ("string", "Size up to which the pool's file grows by itself; 0 is not at all."),
    "overcommit": ("number", "Percent of the pool that its volumes may add up to; 0 is any."),
}


class VolumeNode(VolumeCommands):
    def __init__(self, name: str, pool: UINode) -> None:
        super().__init__(name, pool)
        self.device = f"{pool.name}/{name}"

    def describe(self) -> Summary:
        size = bytes_to_human(self.session.one("volume", self.device)["size"])
        return summaries.join([(size, True), *summaries.of_device(self.session, self.device)])


class PoolNode(ListNode):
    def __init__(self, name: str, pools: UINode) -> None:
        super().__init__(name, pools)
        for setting, (kind, description) in SETTINGS.items():
            self.define_config_group_param("pool", setting, kind, description)

    def child_names(self) -> Iterable[str]:
        return self.session.volumes_of(self.name)

    def make_child(self, name: str) -> UINode:
        return VolumeNode(name, self)

    def describe(self) -> Summary:
        return summaries.of_pool(self.session.one("pool", self.name))

    def choices(self, command: str, parameter: str) -> Iterable[str]:
        return self.child_names() if (command, parameter) == ("delete", "name") else ()

    def ui_getgroup_pool(self, parameter: str) -> str:
        return str(self.session.one("pool", self.name)[parameter])

    def ui_setgroup_pool(self, parameter: str, value: object) -> None:
        self.call("pool.set", name=self.name, **{parameter: value})

    def ui_command_details(self) -> None:
        """
        Shows the pool's devices, use and settings. Sizes are in bytes.
        """
        self.show_fields(self.call("pool.show", name=self.name))

    def ui_command_create(self, name: str, size: str, origin: str | None = None) -> UINode | None:
        """
        Creates a volume, which takes space only as it is written. Unwritten
        ranges read as zeros, or from the read-only device `origin`.

        `/backstores/user:thin create` makes a volume and its storage object in
        one step.
        """
        made = self.call("volume.create", name=f"{self.name}/{name}", size=size, origin=origin)
        self.shell.log.info(f"Created volume {made['name']} of {bytes_to_human(made['size'])}.")
        return self.new_node(self.get_child(name))

    def ui_command_delete(self, name: str) -> None:
        """
        Deletes a volume and DESTROYS ITS DATA. Its snapshots are kept. A volume
        that has a storage object is refused.
        """
        self.call("volume.delete", name=f"{self.name}/{name}")
        self.shell.log.info(f"Deleted volume {self.name}/{name}.")

    def ui_command_grow(self, size: str | None = None, metadata_size: str | None = None) -> None:
        """
        Grows the pool's file to `size`, while it stays in use. With no size,
        takes up a disk that has been enlarged.
        """
        grown = self.call("pool.grow", name=self.name, size=size, metadata_size=metadata_size)
        self.shell.log.info(f"Pool {self.name} has {bytes_to_human(grown['size'])}.")

    def ui_command_trim(self) -> None:
        """
        Discards the pool's free blocks on the device beneath it.
        """
        trimmed = self.call("pool.trim", name=self.name)["trimmed"]
        self.shell.log.info(f"Trimmed {bytes_to_human(trimmed)}.")

    def ui_command_check(self) -> None:
        """
        Checks the pool's metadata, while it stays in use.
        """
        report = self.call("pool.check", name=self.name)
        for finding in report["findings"]:
            self.shell.log.warning(finding)
        if report["errors"]:
            raise ExecutionError(f"the pool is damaged: run 'lunmap pool check {self.name}'")
        self.shell.log.info(f"Pool {self.name} has no errors.")


class PoolsNode(ListNode):
    def __init__(self, root: UINode) -> None:
        super().__init__("pools", root)

    def child_names(self) -> Iterable[str]:
        return self.session.all("pool")

    def make_child(self, name: str) -> UINode:
        return PoolNode(name, self)

    def describe(self) -> Summary:
        pools = self.session.all("pool").values()
        troubled = sum(bool(summaries.pool_trouble(pool)) for pool in pools)
        if troubled:
            return f"Pools: {len(pools)}, in trouble: {troubled}", False
        return f"Pools: {len(pools)}", None

    def choices(self, command: str, parameter: str) -> Iterable[str]:
        return self.child_names() if (command, parameter) == ("delete", "name") else ()

    def ui_command_create(
        self,
        name: str,
        data: str,
        size: str | None = None,
        metadata: str | None = None,
        metadata_size: str | None = None,
        block_size: str | None = None,
        force: str | None = None,
    ) -> UINode | None:
        """
        Creates a thin pool on `data`: a disk, or a sparse file, which is made
        with `size`. The metadata goes on the same disk or beside the file,
        unless `metadata` names another device.

        A device with a file system or another signature needs force=true.

        EXAMPLES
        ========
        create tank /dev/sdb
        create tank /srv/tank.img 100G
        """
        self.assert_root()
        control.ensure_catalogue()
        self.call(
            "pool.create",
            name=name,
            data=data,
            size=size,
            metadata=metadata,
            metadata_size=metadata_size,
            block_size=block_size,
            force=self.switch(force),
        )
        size = bytes_to_human(self.session.one("pool", name)["size"])
        self.shell.log.info(f"Created pool {name} of {size}.")
        return self.new_node(self.get_child(name))

    def ui_command_delete(self, name: str, force: str | None = None) -> None:
        """
        Forgets a pool, and leaves its devices as they are. One that has volumes
        needs force=true, and their names are then lost.
        """
        self.call("pool.remove", name=name, force=self.switch(force))
        self.shell.log.info(f"Deleted pool {name}.")
