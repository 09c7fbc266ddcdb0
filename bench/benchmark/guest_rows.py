"""The rows with real LIO: fio in the guest, through tcm_loop, on memory."""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Iterator

from benchmark import fio
from benchmark.guest_rig import FILES, GuestRig, Mapper
from benchmark.row import KIB, MIB, NO_GOAL, BenchError, Contest, Goal, Row, Trial

BLOCK = 64 * KIB  # of pools, eras, clones and qcow2
CHUNK = 16 * KIB  # of classic snapshots
METADATA = 16 * MIB
IDLE_SECONDS = 2

# Sets one side up, and returns what does a run on it.
Recipe = Callable[[Mapper], Trial]


def scaled(rig: GuestRig, mebibytes: int) -> int:
    return max(1, round(mebibytes * rig.settings.scale)) * MIB


def thin_volume(mapper: Mapper, size: int) -> str:
    metadata = mapper.store("metadata", METADATA)
    data = mapper.store("data", 3 * size)
    pool = mapper.create("pool", 3 * size, f"thin-pool {metadata} {data} {BLOCK // 512} 0")
    mapper.run("message pool 0 'create_thin 0'")
    mapper.create("volume", size, f"thin {pool} 0")
    return mapper.attach("volume", size)


def thin_steady(mapper: Mapper, work: fio.Steady) -> Trial:
    disk = thin_volume(mapper, scaled(mapper.rig, 128))
    mapper.rig.fill(disk)
    return lambda: mapper.rig.steady(disk, work)


def thin_first_writes(mapper: Mapper, flush_every: int = 0) -> Trial:
    rig, size = mapper.rig, scaled(mapper.rig, 192)
    disk = thin_volume(mapper, size)

    def run() -> float:
        figure = rig.first_writes(disk, range(0, size, BLOCK), flush_every)
        trim(mapper, disk, size)
        return figure

    return run


def trim(mapper: Mapper, disk: str, size: int) -> float:
    figure = mapper.rig.trim(disk, size)
    if (mapped := mapper.run("status volume").split()[3]) != "0":
        raise BenchError(f"{mapper.command}: {mapped} sectors are mapped after a trim")
    return figure


def thin_trim(mapper: Mapper) -> Trial:
    size = scaled(mapper.rig, 256)
    disk = thin_volume(mapper, size)

    def run() -> float:
        mapper.rig.fill(disk)
        return trim(mapper, disk, size)

    return run


def thin_shared_writes(mapper: Mapper) -> Trial:
    size = scaled(mapper.rig, 128)
    disk = thin_volume(mapper, size)
    mapper.rig.fill(disk)

    def run() -> float:
        mapper.run("suspend volume", "message pool 0 'create_snap 1 0'", "resume volume")
        figure = mapper.rig.first_writes(disk, range(0, size, BLOCK))
        mapper.run("message pool 0 'delete 1'")
        return figure

    return run


def origin_writes(mapper: Mapper, snapshots: int) -> Trial:
    """Each run writes to a part of the origin that no other has touched."""
    rig = mapper.rig
    part = scaled(rig, 32 if snapshots == 1 else 8)
    size = part * (rig.settings.runs + 1)
    origin = mapper.store("origin", size)
    rig.run_fio([f"--filename={origin}", "--direct=0", *fio.FILL])
    for number in range(snapshots):
        store = mapper.store(f"store{number}", size + size // 8 + MIB)
        mapper.create(f"snapshot{number}", size, f"snapshot {origin} {store} P {CHUNK // 512}")
    mapper.create("origin", size, f"snapshot-origin {origin}")
    disk = mapper.attach("origin", size)
    starts = itertools.count(0, part)

    def run() -> float:
        start = next(starts)
        figure = rig.first_writes(disk, range(start, start + part, CHUNK))
        used = mapper.run(f"status snapshot{snapshots - 1}").split()[3].partition("/")[0]
        if not used.isdigit() or int(used) * 512 < start + part:
            raise BenchError(f"{mapper.command}: the snapshot's status is {used}")
        return figure

    return run


def era_first_writes(mapper: Mapper) -> Trial:
    size = scaled(mapper.rig, 256)
    metadata, origin = mapper.store("metadata", METADATA), mapper.store("origin", size)
    mapper.create("era", size, f"era {metadata} {origin} {BLOCK // 512}")
    disk = mapper.attach("era", size)

    def run() -> float:
        mapper.run("message era 0 checkpoint")
        return mapper.rig.first_writes(disk, range(0, size, BLOCK))

    return run


def hydration(mapper: Mapper) -> Trial:
    """Both copy 4 runs of 1 MiB at a time. The clock runs from one command's end to another's."""
    rig, size = mapper.rig, scaled(mapper.rig, 384)
    source, dest = mapper.store("source", size), mapper.store("dest", size)
    rig.run_fio([f"--filename={source}", "--direct=0", *fio.FILL])
    numbers = itertools.count()
    options = "1 no_hydration 4 hydration_batch_size 16 hydration_threshold 64"

    def run() -> float:
        metadata = mapper.store(f"metadata{next(numbers)}", METADATA)
        mapper.create("clone", size, f"clone {metadata} {dest} {source} {BLOCK // 512} {options}")
        times = rig.guest.run(
            f"{{ {mapper.command} wait clone 0 >/dev/null; echo $EPOCHREALTIME; }} & sleep 0.5\n"
            f"{mapper.command} message clone 0 enable_hydration; echo $EPOCHREALTIME; wait $!"
        )
        done, _, regions = mapper.run("status clone", "remove clone").split()[6].partition("/")
        if done != regions:
            raise BenchError(f"{mapper.command}: only {done} of {regions} regions were copied")
        began, ended = map(float, times.split())
        return size / MIB / (ended - began)

    return run


def warmed_up(ours: Trial, theirs: Trial) -> Contest:
    """An emulator translates code when it first runs, and memory is allocated when first used."""
    ours()
    theirs()
    return Contest(ours, theirs)


@contextlib.contextmanager
def against_kernel(rig: GuestRig, recipe: Recipe, uses_files: bool) -> Iterator[Contest]:
    with rig.scene():
        yield warmed_up(*(recipe(Mapper(rig, side, uses_files)) for side in (False, True)))


def passthrough_disk(rig: GuestRig, size: int) -> str:
    return rig.attach_user("peer", f"passthrough/{rig.ram_disk('peer', size)}", size)


def qcow_disk(rig: GuestRig, size: int) -> str:
    image = f"{FILES}/peer.qcow2"
    # The handler allocates with a kind of fallocate() that tmpfs lacks.
    options = f"cluster_size={BLOCK},preallocation=metadata"
    rig.guest.run(f"qemu-img create -q -f qcow2 -o {options} {image} {size}")
    return rig.attach_user("peer", f"qcow/{image}", size)


@contextlib.contextmanager
def against_handler(rig: GuestRig, work: fio.Steady, is_qcow: bool) -> Iterator[Contest]:
    """The qcow handler takes only files and has no direct I/O, so lunmap then gets files too."""
    size = scaled(rig, 128)
    with rig.scene():
        ours = thin_volume(Mapper(rig, is_kernel=False, uses_files=is_qcow), size)
        theirs = (qcow_disk if is_qcow else passthrough_disk)(rig, size)
        rig.fill(ours)
        rig.fill(theirs)
        yield Contest(lambda: rig.steady(ours, work), lambda: rig.steady(theirs, work))


@contextlib.contextmanager
def idle_daemon(rig: GuestRig) -> Iterator[Contest]:
    def cpu_seconds() -> float:
        tasks = rig.guest.run("cat /proc/$(</run/tcmu-runner.pid)/task/*/schedstat")
        return sum(int(line.split()[0]) for line in tasks.splitlines()) / 1e9

    def run() -> float:
        rig.steady(disk, fio.SINGLE_READ)
        before = cpu_seconds()
        time.sleep(IDLE_SECONDS)
        return max(0.0, cpu_seconds() - before) * 100 / IDLE_SECONDS

    with rig.scene():
        disk = thin_volume(Mapper(rig, is_kernel=False), scaled(rig, 16))
        rig.fill(disk)
        yield Contest(run)


def handler_rows(rig: GuestRig) -> Iterator[Row]:
    def row(work: fio.Steady, is_qcow: bool, bound: float) -> Row:
        name = f"guest/{work.name}{'-qcow' if is_qcow else ''}"
        peer = "qcow handler" if is_qcow else "pass-through"
        prepare = functools.partial(against_handler, rig, work, is_qcow)
        return Row(name, work.text, peer, work.unit, Goal(bound), prepare)

    yield from (row(work, False, 0.95) for work in fio.MAPPED)
    yield from (row(work, True, 1.1) for work in fio.MAPPED)
    yield row(fio.SINGLE_READ, False, 1.5)
    text = "CPU time of an idle daemon, just after I/O"
    yield Row("guest/idle", text, "", "% of a core", Goal(0.1, True), lambda: idle_daemon(rig))


def kernel_rows(rig: GuestRig, uses_files: bool) -> Iterator[Row]:
    flushed_writes = functools.partial(thin_first_writes, flush_every=16)
    one, eight = (functools.partial(origin_writes, snapshots=count) for count in (1, 8))
    table: list[tuple[str, str, str, str, float, Recipe]] = [
        ("first-write", "4 KiB first writes", "dm-thin", "IOPS", 1.3, thin_first_writes),
        ("flushed-write", "First writes, a flush every 16", "dm-thin", "IOPS", 1.3, flushed_writes),
        ("trim", "Trim of a full volume", "dm-thin", "MiB/s", 1.3, thin_trim),
        ("shared-write", "4 KiB writes after a snapshot", "dm-thin", "IOPS", 1, thin_shared_writes),
        ("origin-1", "Origin writes, 1 snapshot", "dm-snapshot", "IOPS", 1, one),
        ("origin-8", "Origin writes, 8 snapshots", "dm-snapshot", "IOPS", 1, eight),
        ("era", "First writes in an era", "dm-era", "IOPS", 1, era_first_writes),
        ("hydration", "Hydration", "dm-clone", "MiB/s", 1, hydration),
    ]
    for name, work, peer, unit, bound, recipe in table:
        prepare = functools.partial(against_kernel, rig, recipe, uses_files)
        place = "guest-files" if uses_files else "guest"
        yield Row(f"{place}/{name}", work, peer, unit, Goal(bound), prepare)


def tcmu_cost_rows(rig: GuestRig) -> Iterator[Row]:
    """Where no handler can match the kernel."""
    for work in fio.READ, fio.SINGLE_READ:
        recipe = functools.partial(thin_steady, work=work)
        prepare = functools.partial(against_kernel, rig, recipe, uses_files=False)
        yield Row(f"guest/{work.name}-kernel", work.text, "dm-thin", work.unit, NO_GOAL, prepare)


def rows(rig: GuestRig) -> Iterator[Row]:
    yield from handler_rows(rig)
    yield from tcmu_cost_rows(rig)
    yield from kernel_rows(rig, uses_files=False)
    yield from kernel_rows(rig, uses_files=True)
