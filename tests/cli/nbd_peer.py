"""A real nbdkit to copy from or to, and a real NBD client for lunmap's own exports."""

import signal
import subprocess
from contextlib import AbstractContextManager
from pathlib import Path

from conftest import TIMEOUT, wait_until


class Nbdkit(AbstractContextManager):
    """Serves a file. It can be stopped and started again at the same address."""

    def __init__(
        self, file: Path, *options: str, parameters: tuple[str, ...] = (), port: int = 0
    ) -> None:
        self.socket = file.with_suffix(".sock")
        self.url = f"nbd://127.0.0.1:{port}" if port else f"nbd+unix:///?socket={self.socket}"
        listen = ["-i", "127.0.0.1", "-p", str(port)] if port else ["-U", str(self.socket)]
        self.ready = file.with_suffix(".pid")
        self.argv = ["nbdkit", "-f", "--exit-with-parent", *listen, "-P", self.ready]
        self.argv += [*options, "file", file, *parameters]
        self.start()

    def start(self) -> None:
        self.socket.unlink(missing_ok=True)
        self.ready.unlink(missing_ok=True)
        self.process = subprocess.Popen(self.argv)
        wait_until(self.ready.exists)

    def stall(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait(TIMEOUT)

    def __exit__(self, *_: object) -> None:
        self.stop()


def qemu_io(socket: Path, name: str, *commands: str) -> bool:
    """Whether all the commands worked on an export, patterns included."""
    options = [word for command in commands for word in ("-c", command)]
    argv = ["qemu-io", "-f", "raw", "-d", "unmap", *options, f"nbd+unix:///{name}?socket={socket}"]
    return subprocess.run(argv, capture_output=True, timeout=TIMEOUT, check=False).returncode == 0


def start_verifying_load(socket: Path, name: str, size: str) -> subprocess.Popen[bytes]:
    """Writes and verifies the start of an export, over and over, until it is interrupted."""
    job = f"""--name=load --ioengine=nbd --uri=nbd+unix:///{name}?socket={socket} --size={size}
        --rw=randwrite --bs=4k --iodepth=8 --verify=crc32c --verify_backlog=64 --verify_fatal=1
        --verify_state_save=0 --loops=1000000 --rate_iops=2000 --thread --output-format=terse"""
    return subprocess.Popen(["fio", *job.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def finish_load(load: subprocess.Popen[bytes]) -> None:
    assert load.poll() is None, load.communicate()
    load.send_signal(signal.SIGINT)
    output, errors = load.communicate(timeout=TIMEOUT)
    (summary,) = (line for line in output.decode().splitlines() if line.startswith("3;"))
    assert summary.split(";")[4] == "0", errors
