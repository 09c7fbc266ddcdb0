"""Runs in the guest: writes to a disk without ever flushing, and checks every acknowledged write.

usage: verifying_writer.py DISK OLD_BYTES PROGRESS_FILE

The disk starts as OLD_BYTES of 0xff, then zeros. Writes go in turn to a block that was never
written, to one of the old blocks, and over an earlier write, which is checked first. The progress
file grows by a byte a write. SIGTERM ends the writing; any error or wrong byte is fatal.
"""

import mmap
import os
import random
import signal
import struct
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

PAGE, BLOCK, WRITERS = 4096, 65536, 4


class Writer:
    """Owns every WRITERS-th page, so writers share blocks and never a page."""

    def __init__(self, number, disk, old_bytes, progress):
        self.number, self.disk, self.old_bytes, self.progress = number, disk, old_bytes, progress
        self.random = random.Random(number)
        self.buffer = mmap.mmap(-1, PAGE)
        self.acknowledged = {}
        self.writes = 0

    def check(self, offset):
        first = (b"\xff" if offset < self.old_bytes else b"\0") * 16
        expected = self.acknowledged.get(offset, first)
        assert os.preadv(self.disk, [self.buffer], offset) == PAGE
        found = self.buffer[:]
        assert found == expected * (PAGE // 16), f"{offset}: {found[:16].hex()}, {expected.hex()}"

    def write(self, offset):
        self.writes += 1
        stamp = struct.pack(">QQ", offset, self.writes)
        self.buffer[:] = stamp * (PAGE // 16)
        assert os.pwrite(self.disk, self.buffer, offset) == PAGE
        self.acknowledged[offset] = stamp
        os.write(self.progress, b".")

    def page_in(self, block_offset):
        own_pages = range(self.number * PAGE, BLOCK, WRITERS * PAGE)
        return block_offset + self.random.choice(own_pages)

    def run(self, stopping):
        fresh = self.old_bytes
        # The pause keeps a fast machine from filling the pool.
        while not stopping.wait(0.02):
            self.write(self.page_in(fresh))
            fresh += BLOCK
            old = self.page_in(self.random.randrange(0, self.old_bytes, BLOCK))
            for offset in old, self.random.choice(list(self.acknowledged)):
                self.check(offset)
                self.write(offset)
        for offset in self.acknowledged:
            self.check(offset)


def main(path, old_bytes, progress_path):
    disk = os.open(path, os.O_RDWR | os.O_DIRECT)
    progress = os.open(progress_path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    writers = [Writer(number, disk, int(old_bytes), progress) for number in range(WRITERS)]
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    with ThreadPoolExecutor(WRITERS) as threads:
        runs = [threads.submit(writer.run, stopping) for writer in writers]
        for run in runs:
            run.add_done_callback(lambda _: stopping.set())
        while not stopping.wait(0.1):
            pass
    for run in runs:
        run.result()
    print(sum(writer.writes for writer in writers))


if __name__ == "__main__":
    main(*sys.argv[1:])
