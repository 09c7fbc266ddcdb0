"""Runs in the guest: carries out the host's shell commands, any number at once.

It ends when the host closes the port, and the guest ends with it.
"""

import contextlib
import glob
import os
import signal
import threading
import time
from io import BufferedIOBase

from guest import wire


def memory_file(content: bytes = b"") -> int:
    """Files stand in for pipes, which a daemon left behind by a command would keep open."""
    descriptor = os.memfd_create("stream")
    os.pwrite(descriptor, content, 0)
    return descriptor


def drain(descriptor: int) -> bytes:
    content = os.pread(descriptor, os.fstat(descriptor).st_size, 0)
    os.close(descriptor)
    return content


class Agent:
    def __init__(self, replies: BufferedIOBase) -> None:
        self.replies = replies
        self.reply_lock = threading.Lock()
        self.pids: dict[int, int] = {}

    def reply(self, header: wire.Header, *parts: bytes) -> None:
        with self.reply_lock:
            wire.send(self.replies, header, *parts)

    def start(self, job: int, command: str, stdin: bytes) -> None:
        streams = [memory_file(stdin), memory_file(), memory_file()]
        self.pids[job] = os.posix_spawn(
            "/bin/bash",
            ["bash", "--norc", "-e", "-o", "pipefail", "-c", command],
            os.environ,
            file_actions=[(os.POSIX_SPAWN_DUP2, fd, n) for n, fd in enumerate(streams)],
            setsid=True,
            setsigdef=[signal.SIGPIPE, signal.SIGXFSZ],
        )
        threading.Thread(target=self.finish, args=(job, streams), daemon=True).start()

    def finish(self, job: int, streams: list[int]) -> None:
        status = os.waitstatus_to_exitcode(os.waitpid(self.pids[job], 0)[1])
        del self.pids[job]
        _, stdout, stderr = map(drain, streams)
        self.reply({"job": job, "status": status}, stdout, stderr)

    def signal(self, job: int, number: int) -> None:
        with contextlib.suppress(KeyError, ProcessLookupError):
            os.killpg(self.pids[job], number)


def main() -> None:
    while not (ports := glob.glob("/dev/vport*p1")):
        time.sleep(0.05)
    os.chdir("/")
    port = os.open(ports[0], os.O_RDWR)
    with open(port, "rb") as requests, open(os.dup(port), "wb") as replies:
        agent = Agent(replies)
        # Writing waits for the host's end to open; reading before then would see an end of file.
        agent.reply({"pid": os.getpid()})
        for header, parts in wire.receive(requests):
            if "signal" in header:
                agent.signal(header["job"], header["signal"])
            else:
                agent.start(header["job"], header["command"], parts[0])


if __name__ == "__main__":
    main()
