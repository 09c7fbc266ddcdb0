import argparse
import contextlib
import dataclasses
import fnmatch
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from guest.machine import SCRIPTS, GuestError

from benchmark import chart, guest_rows, host, native_rows, nbd_rows, report
from benchmark.guest_rig import GuestRig
from benchmark.report import Result
from benchmark.row import BenchError, Row, Settings, interleave

DOCS = SCRIPTS.parent / "docs"
USUAL_ROWS = ["guest", "nbd", "ring", "growth"]
FAILURES = (BenchError, GuestError, OSError, subprocess.SubprocessError)


def above_zero(kind: Callable[[str], float]) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 0 < (value := kind(text)) < math.inf:
            raise ValueError(text)
        return value

    return positive_number


def parse_arguments(build: Path) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench", usage="see bench --help", add_help=False)
    parser.add_argument("rows", nargs="*")
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--runs", type=above_zero(int), default=5)
    parser.add_argument("--seconds", type=above_zero(float), default=1.0)
    parser.add_argument("--scale", type=above_zero(float), default=1.0)
    parser.add_argument("--dir", type=Path, default=build)
    parser.add_argument("--output", type=Path, default=build / "bench-report")
    parser.add_argument("--merge", type=Path, action="append", default=[])
    parser.add_argument("--docs", type=Path, nargs="?", const=DOCS)
    return parser.parse_intermixed_args()


def select(rows: list[Row], patterns: list[str]) -> list[Row]:
    def matches(row: Row, pattern: str) -> bool:
        return fnmatch.fnmatchcase(row.name, pattern) or row.name.startswith(f"{pattern}/")

    for pattern in patterns:
        if not any(matches(row, pattern) for row in rows):
            raise BenchError(f"no row is named {pattern}: see bench --list")
    return [row for row in rows if any(matches(row, pattern) for pattern in patterns)]


def describe_conditions(settings: Settings) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    file_system = host.run("findmnt", "-n", "-o", "FSTYPE", "-T", settings.folder).split()[-1]
    return (
        f"{time.strftime('%F')}, {len(os.sched_getaffinity(0))} cores of "
        f"{model[1] if model else os.uname().machine}, host Linux {os.uname().release} on "
        f"{file_system}: `--runs {settings.runs} --seconds {settings.seconds:g} "
        f"--scale {settings.scale:g}`"
    )


def measure(row: Row, rig: GuestRig, conditions: str) -> Result:
    result = Result(row.name, row.work, row.peer, row.unit, row.goal, conditions)
    started = time.monotonic()
    try:
        with row.prepare() as contest:
            ours, theirs = interleave(contest, rig.settings.runs)
        if min(theirs, default=1) <= 0:
            raise BenchError("the peer's figure is too small to measure; raise --scale")
        result = dataclasses.replace(result, ours=tuple(ours), theirs=tuple(theirs))
    except (*FAILURES, ArithmeticError, LookupError, ValueError) as error:
        result = dataclasses.replace(result, error=str(error) or repr(error))
    outcome = result.error or " ".join(filter(None, report.cells(result)[3:]))
    print(f"{row.name} [{time.monotonic() - started:.0f} s] {outcome}", file=sys.stderr)
    is_emulated = row.name.startswith("guest") and bool(rig.is_emulated)
    return dataclasses.replace(result, is_emulated=is_emulated)


def replace_file(path: Path, content: str) -> None:
    unfinished = path.with_name(f"{path.name}.new")
    unfinished.write_text(content)
    unfinished.replace(path)


def save(results: list[Result], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    replace_file(folder / "results.json", report.to_json(results))
    replace_file(folder / "results.md", report.to_markdown(results))
    replace_file(folder / "results.svg", chart.to_svg(results))


def publish(results: list[Result], docs: Path) -> None:
    page = docs / "performance.md"
    replace_file(page, report.rewrite(page.read_text(), results))
    replace_file(docs / "performance.svg", chart.to_svg(results))


def run(arguments: argparse.Namespace, rig: GuestRig) -> int:
    settings = rig.settings
    rows = [*guest_rows.rows(rig), *nbd_rows.rows(settings), *native_rows.rows(settings)]
    unnamed = ["*"] if arguments.list else [] if arguments.merge else USUAL_ROWS
    chosen = select(rows, arguments.rows or unnamed)
    if arguments.list:
        for row in chosen:
            print(f"{row.name:26} {row.work}{f', against {row.peer}' if row.peer else ''}")
        return 0

    order, conditions = [row.name for row in rows], describe_conditions(settings)
    results = report.merge((r for path in arguments.merge for r in report.load(path)), order)
    has_failed = False
    for row in chosen:
        if not row.name.startswith("guest"):
            rig.close()
        result = measure(row, rig, conditions)
        has_failed |= bool(result.error)
        results = report.merge([*results, result], order)
        save(results, arguments.output)
    save(results, arguments.output)
    print(report.to_markdown(results))
    print(f"bench: the report is in {arguments.output}", file=sys.stderr)
    if arguments.docs:
        publish(results, arguments.docs)
    return int(has_failed)


def main() -> int:
    build = Path(os.environ["LUNMAP_BUILD"])
    arguments = parse_arguments(build)
    arguments.dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="bench-", dir=arguments.dir.resolve()) as folder:
        settings = Settings(build, Path(folder), arguments.runs, arguments.seconds, arguments.scale)
        with contextlib.closing(GuestRig(settings)) as rig:
            return run(arguments, rig)


for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
    signal.signal(number, signal.default_int_handler)
try:
    sys.exit(main())
except KeyboardInterrupt:
    print("\nbench: interrupted; the rows that were finished are in the report", file=sys.stderr)
    sys.exit(130)
except FAILURES as error:
    sys.exit(f"bench: {error}")
