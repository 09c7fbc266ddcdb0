"""The storage stack in the guest, as tests see it. docs/testing.md has a tour."""

import re
import shlex
from dataclasses import dataclass

from guest.machine import GIB, IQN_PREFIX, KIB, MIB, OPEN_TARGET, TIB, Guest


def size_in_bytes(size: int | str) -> int:
    if isinstance(size, int):
        return size
    return int(size[:-1]) * {"K": KIB, "M": MIB, "G": GIB, "T": TIB}[size[-1]]


@dataclass(frozen=True)
class Lun:
    """A backstore that is LUN 0 of an iSCSI target of its own."""

    guest: Guest
    name: str

    @property
    def iqn(self) -> str:
        return f"{IQN_PREFIX}:{re.sub('[^a-z0-9.]', '-', self.name.lower())}"

    @property
    def url(self) -> str:
        """For initiators on the host, which are far faster than those in an emulated guest."""
        return f"iscsi://127.0.0.1:{self.guest.port}/{self.iqn}/0"

    @property
    def guest_url(self) -> str:
        return f"iscsi://127.0.0.1/{self.iqn}/0"

    @property
    def configfs(self) -> str:
        return self.guest.run(f"echo /sys/kernel/config/target/core/*/{self.name}")

    def login(self) -> str:
        """Logs in with open-iscsi, and returns the disk."""
        return self.guest.run(f"stack login {self.iqn}")

    def logout(self) -> None:
        self.guest.run(f"stack logout {self.iqn}")

    def attach(self) -> str:
        """Attaches through tcm_loop, which is faster than iSCSI, and returns the disk."""
        return self.guest.run(f"stack attach {self.name}")

    def delete(self) -> None:
        """Logs out, detaches, and removes the target and the backstore."""
        self.guest.run(f"stack delete {self.name}")


class Stack:
    """tcmu-runner and LIO. The daemon starts with the first export or targetcli command."""

    def __init__(self, guest: Guest) -> None:
        self.guest = guest

    def start(self) -> None:
        self.guest.run("stack start")

    def stop(self) -> None:
        """Sends SIGTERM, and checks that the daemon ends cleanly."""
        self.guest.run("stack stop")

    def kill(self) -> None:
        self.guest.run("stack kill")

    def restart(self, kill: bool = False) -> None:
        self.guest.run(f"stack {'kill' if kill else 'stop'}; stack start")

    def export(
        self, subtype: str, cfgstring: str, size: int | str, name: str = "", control: str = ""
    ) -> Lun:
        """Exports through configfs, without the seconds that targetcli takes to start.

        The name defaults to the last part of the device's; control is as in targetcli.
        """
        lun = Lun(self.guest, name or cfgstring.split(";")[0].split("/")[-1])
        words = [lun.name, f"{subtype}/{cfgstring}", str(size_in_bytes(size)), *control.split()]
        self.guest.run(f"stack create {shlex.join(words)}; stack publish {lun.name} {lun.iqn}")
        return lun

    def export_block(self, device: str, name: str) -> Lun:
        """Exports a kernel block device through iblock."""
        lun = Lun(self.guest, name)
        self.guest.run(f"stack create-block {name} {device}; stack publish {name} {lun.iqn}")
        return lun

    def targetcli(self, *commands: str, check: bool = True) -> str:
        return self.guest.targetcli(*commands, check=check)

    def export_with_targetcli(
        self, subtype: str, name: str, size: str, cfgstring: str, *more: str
    ) -> Lun:
        """Exports as a user would, then runs any more commands in the same targetcli."""
        lun = Lun(self.guest, name)
        self.targetcli(
            f"/backstores/user:{subtype} create {name} {size} {cfgstring}",
            f"/iscsi create {lun.iqn}",
            f"/iscsi/{lun.iqn}/tpg1/luns create /backstores/user:{subtype}/{name}",
            f"/iscsi/{lun.iqn}/tpg1 set attribute {OPEN_TARGET}",
            *more,
        )
        return lun


class KernelDm:
    """The kernel's device-mapper, on loop devices."""

    def __init__(self, guest: Guest) -> None:
        self.guest = guest

    def loop(self, path: str, size: int | str = 0, sector_size: int = 512) -> str:
        """Returns a loop device on the file, which is first made if a size is given."""
        make = f"truncate -s {size} {path}; " if size else ""
        return self.guest.run(f"{make}losetup -f --show -b {sector_size} {path}")

    def create(self, name: str, table: str) -> str:
        """Returns the device's path. The kernel loads the target's module."""
        self.guest.run(f"dmsetup create {name}", table)
        return f"/dev/mapper/{name}"

    def status(self, name: str) -> list[str]:
        """The words of the status line that follow the target's name."""
        return self.guest.run(f"dmsetup status {name}").split()[3:]

    def message(self, name: str, text: str) -> str:
        return self.guest.run(f"dmsetup message {name} 0 {text}")

    def release(self) -> None:
        """Removes every mapped and loop device, so that lunmap may open their files."""
        self.guest.run("dmsetup remove_all; losetup -D")
        self.guest.wait_until('test -z "$(losetup -a)"')
