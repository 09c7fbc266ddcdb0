"""The guest that the rows with real LIO share, and the two mappers in it."""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass

from guest.machine import SCRIPTS, Guest, GuestError, make_disk

from benchmark import fio
from benchmark.row import MIB, Settings

RAM_DISKS = "/sys/kernel/config/nullb"
FILES = "/mnt"  # a tmpfs
LOG = "/run/writes.log"
TRIM = """
import fcntl, os, sys, time
BLKDISCARD = 0x1277
disk = os.open(sys.argv[1], os.O_WRONLY)
began = time.monotonic()
fcntl.ioctl(disk, BLKDISCARD, bytes(8) + int(sys.argv[2]).to_bytes(8, sys.byteorder))
os.fsync(disk)
print(time.monotonic() - began)
"""


class GuestRig:
    """Boots at the first use, and again after a row that left the guest in disorder."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.guest = Guest(settings.build, settings.folder / "guest.img")
        self.is_emulated: bool | None = None

    def close(self) -> None:
        self.guest.close()

    @contextlib.contextmanager
    def scene(self) -> Iterator[None]:
        """An empty guest with tcmu-runner running."""
        if not self.guest.alive:
            self._boot()
        try:
            self.guest.run("stack start")
            yield
        finally:
            self._wipe()

    def _boot(self) -> None:
        subprocess.run([SCRIPTS / "guest-kernel", "--dm-clone"], check=True, capture_output=True)
        os.environ.setdefault("GUEST_MEMORY", "4G")
        make_disk(self.guest.disk, "1G")
        self.guest.reboot()
        handler = shlex.quote(str(self.settings.build / "bench/handler_passthrough.so"))
        self.guest.run(f"cp {handler} /run/build/handlers/; modprobe null_blk nr_devices=0")
        clocks = self.guest.run("cat /sys/devices/system/clocksource/*/available_clocksource")
        self.is_emulated = "kvm-clock" not in clocks

    def _wipe(self) -> None:
        try:
            self.guest.run(
                f"stack wipe {self.guest.agent_pid}; shopt -s nullglob\n"
                f"for disk in {RAM_DISKS}/*/; do rmdir $disk; done"
            )
        except GuestError:
            self.guest.close()
            raise

    def ram_disk(self, name: str, size: int) -> str:
        """A disk that keeps its data, takes discards and direct I/O, and has no write cache."""
        return self.guest.run(
            f"mkdir {RAM_DISKS}/{name}; cd {RAM_DISKS}/{name}; echo {-(-size // MIB)} >size\n"
            "echo 1 >memory_backed; echo 1 >discard; echo 0 >irqmode\n"
            "echo 2048 >max_sectors; echo 1 >power\n"
            f"echo none >/sys/block/{name}/queue/scheduler; echo /dev/{name}"
        )

    def ram_file(self, name: str, size: int) -> str:
        return self.guest.run(f"truncate -s {size} {FILES}/{name}; echo {FILES}/{name}")

    def attach(self, name: str, create: str) -> str:
        """Makes a backstore with `stack CREATE`. Returns its disk, which has no I/O scheduler."""
        return self.guest.run(
            f"stack {create}; disk=$(stack attach {name}); cd /sys/block/${{disk##*/}}/queue\n"
            "echo none >scheduler; echo $disk"
        )

    def attach_user(self, name: str, cfgstring: str, size: int) -> str:
        """Every handler gets the settings that `lunmap export` uses."""
        ring = "data_pages_per_blk=16 cmd_ring_size_mb=1"
        return self.attach(name, f"create {name} {cfgstring} {size} {ring}")

    def run_fio(self, options: list[str], log: str = "") -> str:
        command = shlex.join(["fio", *fio.COMMON, "--ioengine=libaio", "--direct=1", *options])
        script = f'{command} --output=/run/fio.json; echo "$(</run/fio.json)"'
        return self.guest.run(f"cat >{LOG}; {script}" if log else script, log)

    def trim(self, disk: str, size: int) -> float:
        """Discards and flushes, which fio cannot time together. Returns the MiB a second."""
        return size / MIB / float(self.guest.run(f"/usr/bin/python3 -IS - {disk} {size}", TRIM))

    def fill(self, disk: str) -> None:
        self.run_fio([f"--filename={disk}", *fio.FILL])

    def steady(self, disk: str, work: fio.Steady) -> float:
        output = self.run_fio([f"--filename={disk}", *work.options(self.settings.seconds)])
        return fio.rate(output, work.size)

    def first_writes(self, disk: str, blocks: range, flush_every: int = 0) -> float:
        log = fio.first_writes(disk, blocks, flush_every)
        output = self.run_fio(fio.replay(LOG, len(blocks)), log)
        return fio.rate(output, fio.SMALL, len(blocks))


@dataclass(frozen=True)
class Mapper:
    """lunmap or the kernel. They take the same tables and messages, so each row has one recipe."""

    rig: GuestRig
    is_kernel: bool
    uses_files: bool = False

    @property
    def command(self) -> str:
        return "dmsetup" if self.is_kernel else "lunmap dm"

    def run(self, *commands: str) -> str:
        return self.rig.guest.run("\n".join(f"{self.command} {words}" for words in commands))

    def store(self, name: str, size: int) -> str:
        """Blank memory to put in a table. The kernel reaches a file through a loop device."""
        name = self._own(name)
        if not self.uses_files:
            return self.rig.ram_disk(name, size)
        path = self.rig.ram_file(name, size)
        return self.rig.guest.run(f"losetup -f --show {path}") if self.is_kernel else path

    def create(self, name: str, size: int, target: str) -> str:
        """Returns the device as a table names it."""
        self.run(f"create {name} --table '0 {size // 512} {target}'")
        return f"/dev/mapper/{name}" if self.is_kernel else f"@{name}"

    def attach(self, name: str, size: int) -> str:
        lun = self._own(f"{name}_lun")
        if self.is_kernel:
            return self.rig.attach(lun, f"create-block {lun} /dev/mapper/{name}")
        return self.rig.attach_user(lun, f"table/{name}", size)

    def _own(self, name: str) -> str:
        return f"{'dm' if self.is_kernel else 'lm'}_{name}"
