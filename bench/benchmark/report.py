"""Results: their arithmetic, their JSON, and their tables."""

import dataclasses
import itertools
import json
import math
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmark.row import NO_GOAL, BenchError, Goal

PLACES = {
    "guest": "Guest, real LIO",
    "guest-files": "Guest, real LIO, on files",
    "ring": "Native, the handler's code on a simulated ring",
    "nbd": "Native, lunmap serve",
    "growth": "Native, growth",
}
BEGIN, END = "<!-- figures: written by scripts/bench -->", "<!-- end of figures -->"


@dataclass(frozen=True)
class Result:
    name: str
    work: str
    peer: str
    unit: str
    goal: Goal
    conditions: str  # the machine, the date and the settings
    is_emulated: bool = False
    ours: tuple[float, ...] = ()
    theirs: tuple[float, ...] = ()
    error: str = ""

    @property
    def place(self) -> str:
        return PLACES[self.name.partition("/")[0]] + (" (emulated CPU)" * self.is_emulated)

    @property
    def score(self) -> float:
        """What the goal bounds."""
        return statistics.median(self.ours) / statistics.median(self.theirs or [1])

    @property
    def ratio_text(self) -> str:
        """Rounded against lunmap, so that a near miss does not read as the goal."""
        towards = math.ceil if self.goal.is_upper else math.floor
        return f"{towards(round(self.score * 100, 6)) / 100:.2f}" if self.theirs else ""

    @property
    def run_scores(self) -> list[float]:
        """The same for each pair of neighbouring runs."""
        return [a / b for a, b in zip(self.ours, self.theirs or itertools.repeat(1), strict=False)]

    @property
    def is_met(self) -> bool:
        if self.error:
            return False
        bound = self.goal.bound
        return self.score <= bound if self.goal.is_upper else self.score >= bound


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def summary(figures: tuple[float, ...]) -> dict[str, Any] | None:
    if not figures:
        return None
    median = statistics.median(figures)
    return {"median": median, "min": min(figures), "max": max(figures), "runs": figures}


def to_json(results: Iterable[Result]) -> str:
    rows = []
    for result in results:
        row = dataclasses.asdict(result)
        row["ours"], row["theirs"] = summary(result.ours), summary(result.theirs)
        row["ratio"] = result.score if result.theirs else None
        rows.append(row | {"is_met": result.is_met})
    return json.dumps({"rows": rows}, indent=1) + "\n"


def from_row(row: dict[str, Any]) -> Result:
    """Everything that follows from the runs is worked out again."""
    fields = {field.name: row[field.name] for field in dataclasses.fields(Result)}
    for side in "ours", "theirs":
        fields[side] = tuple(map(float, row[side]["runs"] if row[side] else ()))
    fields["goal"] = Goal(**row["goal"])
    result = Result(**fields)
    if not result.place or not (result.error or math.isfinite(result.score)):
        raise ValueError(f"{result.name} has no figure")
    return result


def load(path: Path) -> list[Result]:
    try:
        return [from_row(row) for row in json.loads(path.read_bytes())["rows"]]
    except (ArithmeticError, KeyError, TypeError, ValueError) as error:
        raise BenchError(f"{path} is not a results.json of this benchmark: {error!r}") from None


def merge(results: Iterable[Result], order: list[str]) -> list[Result]:
    """A later result replaces an earlier one of its row, but a failure replaces no figure."""
    latest: dict[str, Result] = {}
    for result in results:
        if not result.error or latest.get(result.name, result).error:
            latest[result.name] = result
    return [latest.pop(name) for name in order if name in latest] + list(latest.values())


def spread(figures: tuple[float, ...]) -> str:
    if not figures:
        return ""
    median, low, high = map(number, (statistics.median(figures), min(figures), max(figures)))
    return f"{median} ({low} to {high})"


def verdict(result: Result) -> str:
    if result.error:
        return "**failed**"
    return "" if result.goal == NO_GOAL else "met" if result.is_met else "**missed**"


def cells(result: Result) -> list[str]:
    goal = f"{'≤' if result.goal.is_upper else '≥'} {number(result.goal.bound)}"
    return [
        f"`{result.name}`",
        result.work,
        result.peer,
        result.unit,
        spread(result.ours),
        spread(result.theirs),
        result.ratio_text,
        "none" if result.goal == NO_GOAL else goal,
        verdict(result),
    ]


def table_lines(results: list[Result]) -> Iterator[str]:
    headings = ["Row", "Work", "Against", "Unit", "lunmap", "Peer", "Ratio", "Goal", ""]
    rows = [headings, *map(cells, results)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    for row in rows:
        yield f"| {' | '.join(map(str.ljust, row, widths))} |"


def to_markdown(results: list[Result]) -> str:
    """A table for each place. A figure is the median, with the lowest and highest run."""
    lines: list[str] = []
    for place, group in itertools.groupby(results, lambda result: result.place):
        members = list(group)
        conditions = dict.fromkeys(f"{result.conditions}." for result in members)
        lines += [f"### {place}", "", *table_lines(members), "", *conditions, ""]
    return "\n".join(lines)


def rewrite(document: str, results: list[Result]) -> str:
    before, begin, rest = document.partition(BEGIN)
    _, end, after = rest.partition(END)
    if not begin or not end:
        raise BenchError(f"the page needs a line {BEGIN} and, after it, a line {END}")
    return f"{before}{BEGIN}\n\n{to_markdown(results)}\n{END}{after}"
