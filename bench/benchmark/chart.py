"""The ratios as an SVG chart."""

import itertools
import math
from collections.abc import Iterator
from html import escape

from benchmark.report import Result
from benchmark.row import NO_GOAL

LEFT, PLOT, RIGHT, LINE = 470, 360, 60, 20
OCTAVES = (-2, 4)
MET, MISSED, INK, GRID = "#2b7bba", "#d9822b", "#222", "#ddd"
KEY = "lunmap ÷ peer. Bar: medians, blue if the goal is met. Line: single runs. Diamond: goal."


def position(ratio: float) -> float:
    """On a logarithmic scale, where half and double are equally far from even."""
    low, high = OCTAVES
    octave = math.log2(min(max(ratio, 2.0**low), 2.0**high))
    return round(LEFT + (octave - low) * PLOT / (high - low), 1)


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x}" y="{y + 4}" fill="{INK}" {style}>{escape(words)}</text>'


def line(x1: float, y1: float, x2: float, y2: float, colour: str) -> str:
    return f'<line x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}" stroke="{colour}"/>'


def axis(bottom: int) -> Iterator[str]:
    for octave in range(OCTAVES[0], OCTAVES[1] + 1):
        x = position(2.0**octave)
        yield line(x, 2 * LINE, x, bottom, GRID if octave else INK)
        yield text(x, bottom + LINE / 2, f"{2.0**octave:g}", 'text-anchor="middle"')


def bar(result: Result, y: int) -> Iterator[str]:
    start, end = sorted((position(1), position(result.score)))
    lower = " (lower is better)" * result.goal.is_upper
    colour = GRID if result.goal == NO_GOAL else MET if result.is_met else MISSED
    yield text(LEFT - 10, y, f"{result.work} / {result.peer}{lower}", 'text-anchor="end"')
    yield (
        f'<rect id="{escape(result.name)}" x="{start}" y="{y - 6}" width="{end - start:.1f}" '
        f'height="12" fill="{colour}"/>'
    )
    yield line(position(min(result.run_scores)), y, position(max(result.run_scores)), y, INK)
    if result.goal != NO_GOAL:
        yield f'<path d="M{position(result.goal.bound)} {y - 4}l4 4l-4 4l-4 -4z" fill="{INK}"/>'
    yield text(LEFT + PLOT + 10, y, result.ratio_text)


def to_svg(results: list[Result]) -> str:
    """Rows with no peer have no ratio, and are left out."""
    shapes, y = [text(10, LINE, KEY)], LINE
    compared = (result for result in results if result.theirs)
    for place, members in itertools.groupby(compared, lambda result: result.place):
        y += LINE + LINE // 2
        shapes.append(text(10, y, place, 'font-weight="bold"'))
        for result in members:
            y += LINE
            shapes += bar(result, y)
    size = f'width="{LEFT + PLOT + RIGHT}" height="{y + 3 * LINE}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    paper = f'<rect {size} fill="white"/>'
    return "\n".join([head, paper, *axis(y + LINE), *shapes, "</svg>", ""])
