"""The commands of a device, the same on its storage object and under /pools.

A command's docstring is its help, and its parameters are named as the user types them.
"""

from __future__ import annotations

import time
from collections.abc import Iterable

from targetcli.ui_backstore import RTSRoot, UserBackedStorageObject, bytes_to_human

from lunmap_targetcli import summaries
from lunmap_targetcli.control import ControlError
from lunmap_targetcli.node import Node

# The handler tells the kernel of a new size within a second.
RESIZE_SECONDS = 10


def device_of(storage_object: UserBackedStorageObject) -> str:
    config = storage_object.config if storage_object.plugin == "user" else None
    return (config or "").partition("/")[2].partition(";")[0]


class DeviceCommands(Node):
    device: str

    def ui_command_details(self) -> None:
        """
        Shows all that lunmap knows of the device. Sizes are in bytes.
        """
        fields = self.call("dm.ls", name=self.device)
        if fields["kind"] == "volume":
            fields |= self.call("volume.show", name=self.device)
        for kind in ("snapshot", "clone"):
            fields |= self.session.all(kind).get(self.device, {})
        self.show_fields(fields)

    def ui_command_track(self, block_size: str | None = None, metadata: str | None = None) -> None:
        """
        Starts to record which blocks change, while the device stays in use.

        block_size is the unit of the record, 64K at first. metadata is a blank
        device for it, instead of a file in lunmap's state directory.

        SEE ALSO
        ========
        checkpoint changed untrack
        """
        era = self.call("era.enable", device=self.device, block_size=block_size, metadata=metadata)
        self.shell.log.info(f"Tracking changes to {self.device}, from era {era['era']}.")

    def ui_command_untrack(self) -> None:
        """
        Stops recording changes, and forgets those recorded. The data stays.
        """
        self.call("era.disable", device=self.device)
        self.shell.log.info(f"Changes to {self.device} are no longer tracked.")

    def ui_command_checkpoint(self) -> None:
        """
        Starts a new era, and shows its number. Do so before each backup, and
        give that number to `changed` for the next one.
        """
        era = self.call("era.checkpoint", device=self.device)["era"]
        self.shell.log.info(f"Era {era} of {self.device} has begun.")

    def ui_command_changed(self, since: str) -> None:
        """
        Lists what was written in the era `since` or later, as OFFSET LENGTH in
        bytes. With 0 it lists the whole device.
        """
        era = self.ui_eval_param(since, "number", None)
        self.show_ranges(self.call("era.changed", device=self.device, since=era)["ranges"])


class VolumeCommands(DeviceCommands):
    def sibling(self, name: str) -> str:
        return name if "/" in name else f"{self.device.partition('/')[0]}/{name}"

    def await_new_size(self) -> None:
        """A larger size, if it were saved, would grow the volume again at the next boot."""
        size = self.session.one("device", self.device)["size"]
        objects = [each for each in RTSRoot().storage_objects if device_of(each) == self.device]
        deadline = time.monotonic() + RESIZE_SECONDS
        while any(each.size != size for each in objects):
            if time.monotonic() > deadline:
                self.shell.log.warning("LIO still has the old size: run saveconfig again later.")
                return
            time.sleep(0.1)

    def choices(self, command: str, parameter: str) -> Iterable[str]:
        if parameter not in ("snapshot", "other"):
            return super().choices(command, parameter)
        pool, _, own_name = self.device.partition("/")
        return (name for name in self.session.volumes_of(pool) if name != own_name)

    def ui_command_snapshot(self, name: str, read_only: str | None = None) -> None:
        """
        Takes a snapshot, while the volume stays in use. It is a new volume in
        the same pool, and takes no space until one of the two is written.

        EXAMPLE
        =======
        snapshot monday
        /backstores/user:thin create monday tank/monday
        """
        pairs = [{"origin": self.device, "name": name}]
        made = self.call("volume.snapshot", snapshots=pairs, read_only=self.switch(read_only))
        self.shell.log.info(f"Created snapshot {made['snapshots'][0]['name']} of {self.device}.")

    def ui_command_rollback(self, snapshot: str, force: str | None = None) -> None:
        """
        Gives the volume the content and size of a snapshot. What it holds now
        is lost. Its serial and all snapshots are kept.

        It is refused while an initiator is logged in, unless force=true.
        """
        self.call("volume.rollback", name=self.device, snapshot=snapshot, force=self.switch(force))
        self.await_new_size()
        self.shell.log.info(f"Rolled {self.device} back to {self.sibling(snapshot)}.")

    def ui_command_resize(self, size: str, force: str | None = None) -> None:
        """
        Sets the volume's size, such as 20G or 1.5T, while it stays in use.

        Shrinking destroys the end of the volume, and needs force=true.
        """
        done = self.call("volume.resize", name=self.device, size=size, force=self.switch(force))
        self.await_new_size()
        self.shell.log.info(f"Resized {self.device} to {bytes_to_human(done['size'])}.")

    def ui_command_diff(self, other: str) -> None:
        """
        Lists where the volume differs from another of its pool, such as a
        snapshot, as OFFSET LENGTH in bytes.
        """
        self.show_ranges(self.call("volume.diff", a=self.device, b=self.sibling(other))["ranges"])


class MergeCommand(Node):
    def mergeable(self) -> list[str]:
        return list(self.session.all("snapshot"))

    def choices(self, command: str, parameter: str) -> Iterable[str]:
        return self.mergeable() if parameter == "snapshot" else super().choices(command, parameter)

    def merge(self, snapshot: str, wait: bool) -> None:
        origin = self.call("snapshot.merge", name=snapshot, no_wait=not wait)["origin"]
        self.shell.log.info(f"{'Merged' if wait else 'Merging'} {snapshot} into {origin}.")

    def ui_command_merge(self, snapshot: str, wait: str | None = None) -> None:
        """
        Puts a classic snapshot's content back on its origin, and removes the
        snapshot. What the origin holds now is lost, at once: unmount it first.
        If the snapshot has a storage object, delete that first.

        The copying goes on in the background with wait=false, or after Ctrl-C.
        """
        self.merge(snapshot, self.switch(wait, default=True))


class OriginCommands(DeviceCommands, MergeCommand):
    def mergeable(self) -> list[str]:
        snapshots = self.session.all("snapshot")
        return [name for name in snapshots if snapshots[name]["origin"] == self.device]

    def merge(self, snapshot: str, wait: bool) -> None:
        origin = self.session.one("snapshot", snapshot)["origin"]
        if origin != self.device:
            raise ControlError(f"{snapshot} is a snapshot of {origin}, not of {self.device}")
        super().merge(snapshot, wait)

    def ui_command_snapshot(
        self,
        name: str,
        store: str,
        size: str | None = None,
        max_size: str | None = None,
        chunk_size: str | None = None,
        read_only: str | None = None,
    ) -> None:
        """
        Takes a classic snapshot, while the device stays in use.

        store keeps the old data: a disk, or a file, which is made with `size`
        and grows by itself up to max_size.

        EXAMPLE
        =======
        snapshot before /srv/before.cow
        /backstores/user:snapshot create before
        """
        self.call(
            "snapshot.create",
            name=name,
            origin=f"@{self.device}",
            store=store,
            size=size,
            max_size=max_size,
            chunk_size=chunk_size,
            read_only=self.switch(read_only),
        )
        self.shell.log.info(f"Created snapshot {name} of {self.device}.")


class SnapshotCommands(DeviceCommands):
    def ui_command_grow(self, size: str | None = None, max_size: str | None = None) -> None:
        """
        Grows the file of the snapshot's store to `size`, or sets how far it
        grows by itself. With neither, takes up a disk that has been enlarged.
        """
        grown = self.call("snapshot.grow", name=self.device, size=size, max_size=max_size)
        self.shell.log.info(
            f"The store of {self.device} has {bytes_to_human(grown['store_size'])}."
        )


class CloneCommands(OriginCommands):
    def steer(self, method: str) -> None:
        text, _ = summaries.of_clone(self.call(method, name=self.device))
        self.shell.log.info(f"Clone {self.device}: {text}.")

    def define_settings(self) -> None:
        self.define_config_group_param(
            "hydration", "rate", "string", "The most to copy a second, such as 100M; 0 is no limit."
        )
        self.define_config_group_param(
            "hydration", "hydrate_on_read", "bool", "If true, what is read from the source is kept."
        )

    def ui_getgroup_hydration(self, parameter: str) -> object:
        value = self.session.one("clone", self.device)[parameter]
        return str(value or 0) if parameter == "rate" else value

    def ui_setgroup_hydration(self, parameter: str, value: object) -> None:
        self.call("clone.set", name=self.device, **{parameter: value})

    def ui_command_pause(self) -> None:
        """
        Stops the background copy. The clone stays in use.

        SEE ALSO
        ========
        resume wait, and `set hydration` for the speed
        """
        self.steer("clone.pause")

    def ui_command_resume(self) -> None:
        """
        Starts the background copy again, also after errors have paused it.
        """
        self.steer("clone.resume")

    def ui_command_wait(self) -> None:
        """
        Returns once the source is no longer needed. Ctrl-C ends only the wait.
        """
        self.steer("clone.wait")
