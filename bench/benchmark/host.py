"""Programs that run on this machine itself."""

import contextlib
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmark.row import BenchError, Settings

TIMEOUT = 300


def run(*command: str | Path) -> str:
    """Returns the output of a command that must succeed."""
    words = [str(word) for word in command]
    result = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=TIMEOUT
    )
    if result.returncode != 0:
        said = (result.stderr or result.stdout).strip()[-2000:]
        raise BenchError(f"exit status {result.returncode}: {shlex.join(words)}\n{said}")
    return result.stdout


@contextlib.contextmanager
def scratch(settings: Settings) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=settings.folder) as folder:
        yield Path(folder)
