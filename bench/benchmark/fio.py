"""fio's options for each kind of work, and its results."""

import json
import random
from dataclasses import dataclass

from benchmark.row import KIB, MIB, BenchError

COMMON = ["--name=job", "--output-format=json", "--thread", "--eta=never", "--disk_util=0"]
SMALL = 4 * KIB
DEPTH = 32


@dataclass(frozen=True)
class Steady:
    """Work on data that is in place, for a set time."""

    name: str
    text: str
    pattern: str
    size: int
    depth: int

    @property
    def unit(self) -> str:
        return "MiB/s" if self.size == MIB else "IOPS"

    def options(self, seconds: float) -> list[str]:
        return [
            *(f"--rw={self.pattern}", f"--bs={self.size}", f"--iodepth={self.depth}"),
            *("--norandommap", "--time_based", "--gtod_reduce=1"),
            *(f"--runtime={round(seconds * 1000)}ms", f"--ramp_time={round(seconds * 100)}ms"),
        ]


READ = Steady("read", "4 KiB random read, depth 32", "randread", SMALL, DEPTH)
OVERWRITE = Steady("overwrite", "4 KiB random overwrite, depth 32", "randwrite", SMALL, DEPTH)
STREAM_READ = Steady("stream-read", "1 MiB sequential read, depth 8", "read", MIB, 8)
STREAM_WRITE = Steady("stream-write", "1 MiB sequential overwrite, depth 8", "write", MIB, 8)
SINGLE_READ = Steady("single-read", "4 KiB random read, depth 1", "randread", SMALL, 1)
MAPPED = (READ, OVERWRITE, STREAM_READ, STREAM_WRITE)

FILL = ["--rw=write", "--bs=1M", "--iodepth=4", "--end_fsync=1"]


def first_writes(path: str, blocks: range, flush_every: int = 0) -> str:
    """A log for replay(): one small write into each block, given by offset, in random order."""
    chance = random.Random(blocks.start)
    lines = ["fio version 2 iolog", f"{path} add", f"{path} open"]
    for count, block in enumerate(chance.sample(blocks, len(blocks)), 1):
        lines.append(f"{path} write {block + chance.randrange(0, blocks.step, SMALL)} {SMALL}")
        if flush_every and count % flush_every == 0:
            lines.append(f"{path} sync 0 0")
    return "\n".join([*lines, ""])


def replay(log: str, writes: int) -> list[str]:
    """A flush ends the run, so deferred work is paid for."""
    # Unless it knows the count, fio ends a log without waiting for the requests in flight.
    counted = [f"--read_iolog={log}", f"--number_ios={writes}"]
    return [*counted, f"--iodepth={DEPTH}", "--end_fsync=1", "--gtod_reduce=1"]


def rate(output: str, size: int, expected: int = 0) -> float:
    """Requests of that size a second. With expected, the job must have made just so many."""
    job = json.loads(output[output.index("{") :])["jobs"][0]
    done = max((job[kind] for kind in ("read", "write")), key=lambda part: part["io_bytes"])
    count = done["io_bytes"] / size
    if job["error"] or not count or not done["runtime"] or expected not in (0, count):
        raise BenchError(f"fio made {count:g} requests, and ended with error {job['error']}")
    return float(count * 1000 / done["runtime"])
