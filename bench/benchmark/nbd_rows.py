"""`lunmap serve` against qemu-nbd with qcow2: fio on a Unix socket, and direct I/O to files."""

import contextlib
import functools
import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmark import fio, host
from benchmark.row import KIB, MIB, BenchError, Contest, Goal, Row, Settings, Trial

BLOCK = 64 * KIB
EXPORT = "pool/volume"


class Server(ABC):
    """Serves one thin disk. It is started anew for each run, since qemu-img needs it stopped."""

    def __init__(self, settings: Settings, folder: Path, mebibytes: int) -> None:
        self.settings = settings
        self.folder = folder
        self.size = max(1, round(mebibytes * settings.scale)) * MIB

    @abstractmethod
    def make_blank(self) -> None:
        """Replaces the disk with a new one, in a new file."""

    @abstractmethod
    def renew_snapshot(self) -> None:
        """Takes a snapshot, and deletes the one before."""

    @abstractmethod
    def command(self, address: Path) -> list[str | Path]: ...

    def run_fio(self, options: list[str]) -> str:
        # A socket's path must be short, and the folder's need not be.
        with tempfile.TemporaryDirectory() as sockets, self._serving(Path(sockets, "nbd")):
            uri = f"--uri=nbd+unix:///{EXPORT}?socket={sockets}/nbd"
            return host.run("fio", *fio.COMMON, "--ioengine=nbd", uri, *options)

    def first_writes(self) -> float:
        blocks, log = range(0, self.size, BLOCK), self.folder / "writes.log"
        log.write_text(fio.first_writes("nbd", blocks))
        output = self.run_fio(fio.replay(str(log), len(blocks)))
        return fio.rate(output, fio.SMALL, len(blocks))

    @contextlib.contextmanager
    def _serving(self, address: Path) -> Iterator[None]:
        with subprocess.Popen(self.command(address), stdin=subprocess.DEVNULL) as server:
            try:
                deadline = time.monotonic() + host.TIMEOUT
                while not address.exists():
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise BenchError(f"{self.command(address)[0]} did not start")
                    time.sleep(0.01)
                yield
            finally:
                server.terminate()
                try:
                    server.wait(host.TIMEOUT)
                finally:
                    server.kill()


class Lunmap(Server):
    has_snapshot = False

    def lunmap(self, *words: str | Path) -> None:
        host.run(*self._program, *words)

    @property
    def _program(self) -> list[str | Path]:
        return [self.settings.build / "lunmap", "--state", self.folder / "state"]

    def make_blank(self) -> None:
        data = self.folder / "pool.img"
        if data.exists():
            self.lunmap("pool", "remove", "pool", "--force", "--delete-files")
        sizes = [f"--size={3 * self.size}", f"--block-size={BLOCK}"]
        self.lunmap("pool", "create", "pool", "--data", data, *sizes)
        self.lunmap("volume", "create", EXPORT, str(self.size))

    def renew_snapshot(self) -> None:
        if self.has_snapshot:
            self.lunmap("volume", "delete", "pool/snapshot", "--wait")
        self.lunmap("volume", "snapshot", EXPORT, "snapshot")
        self.has_snapshot = True

    def command(self, address: Path) -> list[str | Path]:
        return [*self._program, "serve", "--socket", address]


class QemuNbd(Server):
    has_snapshot = False

    @property
    def image(self) -> Path:
        return self.folder / "disk.qcow2"

    def make_blank(self) -> None:
        self.image.unlink(missing_ok=True)
        options = ["-f", "qcow2", "-o", f"cluster_size={BLOCK}"]
        host.run("qemu-img", "create", *options, self.image, str(self.size))

    def renew_snapshot(self) -> None:
        if self.has_snapshot:
            host.run("qemu-img", "snapshot", "-d", "snapshot", self.image)
        host.run("qemu-img", "snapshot", "-c", "snapshot", self.image)
        self.has_snapshot = True

    def command(self, address: Path) -> list[str | Path]:
        options = ["--format=qcow2", "--cache=none", "--aio=io_uring", "--discard=unmap"]
        return ["qemu-nbd", *options, "-t", "-x", EXPORT, "-k", address, self.image]


Recipe = Callable[[Server], Trial]


def fill(server: Server) -> None:
    server.make_blank()
    server.run_fio(fio.FILL)


def steady(server: Server, work: fio.Steady) -> Trial:
    fill(server)
    return lambda: fio.rate(server.run_fio(work.options(server.settings.seconds)), work.size)


def first_writes(server: Server) -> Trial:
    def run() -> float:
        server.make_blank()
        return server.first_writes()

    return run


def shared_writes(server: Server) -> Trial:
    def run() -> float:
        server.renew_snapshot()
        return server.first_writes()

    fill(server)
    return run


@contextlib.contextmanager
def against_qemu(settings: Settings, recipe: Recipe, mebibytes: int) -> Iterator[Contest]:
    with host.scratch(settings) as folder:
        yield Contest(*(recipe(kind(settings, folder, mebibytes)) for kind in (Lunmap, QemuNbd)))


def rows(settings: Settings) -> Iterator[Row]:
    def row(name: str, work: str, bound: float, recipe: Recipe, mebibytes: int = 512) -> Row:
        prepare = functools.partial(against_qemu, settings, recipe, mebibytes)
        return Row(f"nbd/{name}", work, "qemu-nbd, qcow2", "IOPS", Goal(bound), prepare)

    for work in fio.READ, fio.OVERWRITE:
        yield row(work.name, work.text, 2, functools.partial(steady, work=work))
    yield row("first-write", "4 KiB first writes", 1.5, first_writes)
    yield row("shared-write", "4 KiB writes after a snapshot", 1.5, shared_writes, 96)
