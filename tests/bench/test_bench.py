"""scripts/bench: the shape and the arithmetic of its report. Nothing here asserts a speed."""

import json
import os
import statistics
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
from guest.machine import SCRIPTS

BUILD = Path(os.environ.get("LUNMAP_BUILD", SCRIPTS.parent / "build")).resolve()
BRIEF = ["--scale=0.005", "--seconds=0.05"]


def bench(folder, *words, status=0, build=BUILD):
    """Runs what scripts/bench does once it has built."""
    paths = f"{SCRIPTS}:{SCRIPTS.parent / 'bench'}"
    done = subprocess.run(
        ["/usr/bin/python3", "-m", "benchmark", f"--dir={folder}", f"--output={folder}", *words],
        env={**os.environ, "PYTHONPATH": paths, "LUNMAP_BUILD": str(build)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout if status == 0 else done.stderr


def rows_in(folder):
    return {row["name"]: row for row in json.loads((folder / "results.json").read_text())["rows"]}


def earlier_report(path, name, ours, theirs, bound, is_upper=False, error=""):
    row = {"name": name, "work": "<w>", "peer": "p", "unit": "u", "conditions": "c", "error": error}
    row |= {"goal": {"bound": bound, "is_upper": is_upper}, "is_emulated": name.startswith("guest")}
    row |= {"ours": ours and {"runs": ours}, "theirs": theirs and {"runs": theirs}}
    path.write_text(json.dumps({"rows": [row]}))
    return f"--merge={path}"


@pytest.mark.parametrize(
    "runs, names",
    [
        (1, ["guest/read"]),
        (1, ["nbd/read", "nbd/first-write", "nbd/shared-write"]),
        (3, ["ring/read", "growth/open", "growth/during-delete", "growth/memory", "growth/pools"]),
    ],
)
def test_each_kind_of_row_is_measured_and_summed_up(tmp_path, runs, names):
    table = bench(tmp_path, *BRIEF, f"--runs={runs}", *names)
    rows = rows_in(tmp_path)
    assert list(rows) == names
    for name, row in rows.items():
        for side in [row["ours"]] + [row["theirs"]] * bool(row["peer"]):
            figures = side["runs"]
            assert len(figures) == runs
            assert side["median"] == statistics.median(figures)
            assert (side["min"], side["max"]) == (min(figures), max(figures))
        if row["peer"]:
            assert row["ratio"] == row["ours"]["median"] / row["theirs"]["median"] > 0
        assert f"| `{name}`" in table
    chart = ElementTree.parse(tmp_path / "results.svg")
    bars = [bar.get("id") for bar in chart.iterfind(".//*[@id]")]
    assert bars == [name for name, row in rows.items() if row["peer"]]
    assert {path.stem for path in tmp_path.iterdir()} == {"results"}


def test_reports_merge_into_the_page(tmp_path):
    page = tmp_path / "performance.md"
    original = (SCRIPTS.parent / "docs/performance.md").read_text()
    page.write_text(original)
    merges = [
        earlier_report(tmp_path / "a", "growth/open", [3, 1, 2], [1, 1, 9], 1.5, is_upper=True),
        earlier_report(tmp_path / "b", "guest/read", [1], [2], 0.95),
        earlier_report(tmp_path / "c", "guest/read", [1900, 900, 5000], [2000, 10, 3000], 0.95),
        earlier_report(tmp_path / "d", "guest/read", None, None, 0.95, error="broken"),
    ]
    table = bench(tmp_path, *merges, "--docs", tmp_path).strip()

    verdicts = [(name, row["ratio"], row["is_met"]) for name, row in rows_in(tmp_path).items()]
    assert verdicts == [("guest/read", 0.95, True), ("growth/open", 2, False)]
    assert "| 1,900 (900 to 5,000) | 2,000 (10 to 3,000) | 0.95  | ≥ 0.95 | met |" in table
    assert "| ≤ 1.5 | **missed** |" in table
    assert table.count("(emulated CPU)") == 1
    before, after = page.read_text().split(f"\n\n{table}\n\n")
    assert original.startswith(before) and original.endswith(after)
    ElementTree.parse(tmp_path / "performance.svg")


def test_a_row_that_fails_loses_no_other(tmp_path):
    partial = tmp_path / "build"
    partial.mkdir()
    (partial / "bench").symlink_to(BUILD / "bench")
    bench(tmp_path, *BRIEF, "--runs=1", "nbd/read", "growth/diff", status=1, build=partial)
    failed, measured = rows_in(tmp_path).values()
    assert "No such file" in failed["error"] and not failed["is_met"]
    assert not measured["error"] and measured["ratio"] > 0
    assert "**failed**" in (tmp_path / "results.md").read_text()


def test_bad_input_is_explained(tmp_path):
    (tmp_path / "junk").write_text('{"rows": [1]}')
    assert "no row is named nope" in bench(tmp_path, "nope", status=1)
    assert "not a results.json" in bench(tmp_path, f"--merge={tmp_path}/junk", status=1)
    assert "--runs" in bench(tmp_path, "--runs=0", status=2)
    assert not (tmp_path / "results.json").exists()
