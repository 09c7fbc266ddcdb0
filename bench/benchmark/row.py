"""What a row of the report is, and how it is measured."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

KIB, MIB = 1 << 10, 1 << 20


class BenchError(Exception):
    """A row could not be measured, or a report cannot be used."""


@dataclass(frozen=True)
class Settings:
    build: Path
    folder: Path  # for files; emptied afterwards
    runs: int
    seconds: float  # of a run that is not a fixed amount of work
    scale: float  # of every size and count


@dataclass(frozen=True)
class Goal:
    """Bounds lunmap's median divided by the peer's or, in a row with no peer, the median itself."""

    bound: float
    is_upper: bool = False


NO_GOAL = Goal(0)

# Does one run, and returns its figure.
Trial = Callable[[], float]


@dataclass(frozen=True)
class Contest:
    lunmap: Trial
    peer: Trial | None = None


Preparation = Callable[[], AbstractContextManager[Contest]]


@dataclass(frozen=True)
class Row:
    name: str  # PLACE/WORK
    work: str
    peer: str  # empty if there is none
    unit: str
    goal: Goal
    prepare: Preparation


def interleave(contest: Contest, runs: int) -> tuple[list[float], list[float]]:
    """Returns lunmap's figures and the peer's. They take turns to go first, to cancel drift."""
    ours: list[float] = []
    theirs: list[float] = []
    sides = [(contest.lunmap, ours)] + ([(contest.peer, theirs)] if contest.peer else [])
    for _ in range(runs):
        for trial, figures in sides:
            figures.append(trial())
        sides.reverse()
    return ours, theirs
