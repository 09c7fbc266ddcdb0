"""The rows that lunmap-bench measures: the handler's code on a simulated ring, and growth."""

import contextlib
import json
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from pathlib import Path

from guest.machine import SCRIPTS

from benchmark import fio, host
from benchmark.row import MIB, BenchError, Contest, Goal, Preparation, Row, Settings

MEMORY_ALLOWANCE_MIB = 32
# The sources of the simulated kernel, whose instructions are not the handler's.
SIMULATION = (f"{SCRIPTS.parent}/bench/", f"{SCRIPTS.parent}/tests/")


class Native:
    """The data file and the large pools take long to make, so the rows share them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.folder = settings.folder / "native"
        self.seconds = f"--seconds={settings.seconds}"
        self._unread: defaultdict[tuple[str, ...], deque[float]] = defaultdict(deque)

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.settings.scale))

    def full_file(self, mebibytes: int) -> Path:
        size = max(4, self.scaled(mebibytes)) * MIB
        path = self.settings.folder / f"data-{size}.img"
        if not path.exists():
            unfinished = path.with_suffix(".new")
            fio_on_file(unfinished, [f"--size={size}", *fio.FILL])
            unfinished.rename(path)
        return path

    @property
    def data(self) -> Path:
        return self.full_file(1024)

    def command(self, *words: str) -> list[str | Path]:
        self.folder.mkdir(exist_ok=True)
        return [self.settings.build / "bench/lunmap-bench", *words, f"--dir={self.folder}"]

    def run(self, *words: str) -> dict[str, float]:
        output = json.loads(host.run(*self.command(*words)))
        return {key: float(value) for key, value in output.items()}

    def figure(self, key: str, *words: str) -> float:
        """For a run that gives several figures. Each is used once, before there is another run."""
        if not self._unread[key, *words]:
            for other, value in self.run(*words).items():
                self._unread[other, *words].append(value)
        return self._unread[key, *words].popleft()

    def ring_words(self, work: fio.Steady) -> list[str]:
        shape = [f"--pattern={work.pattern}", f"--bytes={work.size}", f"--depth={work.depth}"]
        return ["ring", f"--data={self.data}", *shape]

    def ring(self, work: fio.Steady, *options: str) -> float:
        return self.run(*self.ring_words(work), self.seconds, *options)["iops"]

    def mappings(self, millions: int) -> str:
        return f"--mappings={self.scaled(millions * 1_000_000)}"


def fio_on_file(path: Path, options: list[str]) -> str:
    name = str(path).replace(":", r"\:")
    engine = ["--ioengine=io_uring", "--direct=1", f"--filename={name}"]
    return host.run("fio", *fio.COMMON, *engine, *options)


def against_fio(native: Native, work: fio.Steady) -> Contest:
    def peer() -> float:
        return fio.rate(fio_on_file(native.data, work.options(native.settings.seconds)), work.size)

    return Contest(lambda: native.ring(work), peer)


def own_instructions(profile: str, left_out: tuple[str, ...]) -> int:
    """Sums what each function of a callgrind profile ran itself, but for those in some folders."""
    total, is_counted, is_call = 0, True, False
    for line in profile.splitlines():
        if line.startswith("fl="):
            is_counted = not line.removeprefix("fl=").startswith(left_out)
        elif line[:1].isdigit() and is_counted and not is_call:
            total += int(line.split()[1])
        is_call = line.startswith("calls=")
    if not total:
        raise BenchError("callgrind's profile is empty")
    return total


def instructions(native: Native) -> Contest:
    """The difference between a long run and a short one leaves out the start and the end."""

    def count(reads: int) -> int:
        profile = native.settings.folder / "callgrind.out"
        command = native.command(*native.ring_words(fio.READ), f"--count={reads}")
        plain = ["--compress-strings=no", "--compress-pos=no", f"--callgrind-out-file={profile}"]
        host.run("valgrind", "--tool=callgrind", *plain, *command)
        return own_instructions(profile.read_text(errors="replace"), SIMULATION)

    few = max(200, native.scaled(5000))
    many = 5 * few
    return Contest(lambda: (count(many) - count(few)) / (many - few))


def snapshot_depth(native: Native) -> Contest:
    depth = f"--snapshots={native.scaled(1000)}"
    return Contest(lambda: native.ring(fio.READ, depth), lambda: native.ring(fio.READ))


def time_at_size(native: Native, operation: str) -> Contest:
    def milliseconds(millions: int) -> float:
        return native.figure(f"{operation}_seconds", "scale", native.mappings(millions)) * 1000

    return Contest(lambda: milliseconds(10), lambda: milliseconds(1))


def latency(native: Native, job: str) -> Contest:
    """One process measures both sides, one after the other."""
    # Under constant load, hydration copies 10 MiB a second.
    data = native.full_file(32) if job == "hydration" else native.data
    words = ["latency", f"--data={data}", f"--job={job}", native.mappings(1), native.seconds]
    return Contest(
        lambda: native.figure("busy_p99_seconds", *words) * 1e6,
        lambda: native.figure("quiet_p99_seconds", *words) * 1e6,
    )


def memory(native: Native) -> Contest:
    def beyond_cache() -> float:
        result = native.run("memory", native.mappings(10))
        return (result["peak_bytes"] - result["cache_bytes"]) / MIB

    native.run("scale", native.mappings(10))  # so that another process builds the pool
    return Contest(beyond_cache)


def two_pools(native: Native) -> Contest:
    def iops(pools: int) -> float:
        return native.run("pools", f"--pools={pools}", native.seconds)["iops"]

    return Contest(lambda: iops(2), lambda: iops(1))


def rows(settings: Settings) -> Iterator[Row]:
    native = Native(settings)

    def on(contest: Callable[..., Contest], *arguments: object) -> Preparation:
        return lambda: contextlib.nullcontext(contest(native, *arguments))

    for work in fio.MAPPED:
        name = f"ring/{work.name}"
        yield Row(name, work.text, "fio, io_uring", work.unit, Goal(0.9), on(against_fio, work))
    text = "One mapped 4 KiB read, by callgrind"
    yield Row("ring/instructions", text, "", "instructions", Goal(2000, True), on(instructions))

    text = "4 KiB random read at snapshot depth 1,000"
    yield Row("growth/depth", text, "depth 0", "IOPS", Goal(0.95), on(snapshot_depth))
    for operation in "open", "snapshot", "diff":
        name, text = f"growth/{operation}", f"{operation.capitalize()} at 10 million mappings"
        yield Row(name, text, "1 million", "ms", Goal(1.5, True), on(time_at_size, operation))
    for job, words in ("delete", "a delete"), ("unmap", "an UNMAP"), ("hydration", "hydration"):
        name, text = f"growth/during-{job}", f"99th-percentile read during {words}"
        yield Row(name, text, "no such job", "µs", Goal(3, True), on(latency, job))
    text = "Peak memory less the cache limit, 10 million mappings"
    yield Row("growth/memory", text, "", "MiB", Goal(MEMORY_ALLOWANCE_MIB, True), on(memory))
    text = "Two busy pools on null disks"
    yield Row("growth/pools", text, "one pool", "IOPS", Goal(1.7), on(two_pools))
