"""Runs the commands of a page under docs/ in the guest, so that the page stays true.

```sh        a script. Any command that fails is a failure of the test.
```console   commands after "$ ", each followed by what it prints. The amount of white space does
             not matter, and "..." stands for any text. Only here may a command fail.

Blocks of other kinds are not run. Variables and the current folder last from block to block.

    with Guide(guest, "guides/backup.md", replace={"/backup": "/srv/backup"}) as guide:
        guide.run("The first copy")       # the blocks under that heading
        assert ...                        # what the page promises

Leaving the `with` fails if a block was not run, or if a replacement matches nothing.
"""

import re
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
STATE = "/run/lunmap-guide.sh"
HEADING_OR_BLOCK = re.compile(r"^#+ ([^\n]+)$|^( *)```(\w*)\n(.*?)^\2```$", re.M | re.S)
PRELUDE = f"""
[ ! -e {STATE} ] || . {STATE}
trap '{{ export -p; echo "cd ${{PWD@Q}}"; }} >{STATE}' EXIT
shopt -s inherit_errexit
set -a
"""


@dataclass
class Block:
    heading: str
    kind: str
    text: str
    has_run: bool = False


def read_blocks(page: str) -> list[Block]:
    blocks, heading = [], ""
    for new_heading, indent, kind, text in HEADING_OR_BLOCK.findall(page):
        heading = new_heading or heading
        if kind in ("sh", "console"):
            blocks.append(Block(heading, kind, re.sub(f"(?m)^{indent}", "", text)))
    return blocks


def matches(expected: str, printed: str) -> bool:
    parts = (re.escape(" ".join(part.split())) for part in expected.split("..."))
    return re.fullmatch(".*".join(parts), " ".join(printed.split())) is not None


class Guide:
    """replace maps what the page says, such as a disk or an address, to what the guest has."""

    def __init__(self, guest, page: str, replace: dict[str, str] | None = None) -> None:
        self.guest = guest
        self.page = page
        self.replace = dict(replace or {})
        self.blocks = read_blocks((DOCS / page).read_text())

    def __enter__(self) -> "Guide":
        self.guest.run(f"rm -f {STATE}")
        return self

    def __exit__(self, failure, *_) -> None:
        if failure:
            return
        left = [block.heading for block in self.blocks if not block.has_run]
        assert not left, f"{self.page}: no test runs the blocks under {left}"
        stale = [old for old in self.replace if not any(old in b.text for b in self.blocks)]
        assert not stale, f"{self.page} no longer has {stale}"

    def run(self, heading: str, block: int | None = None) -> str:
        """Runs the blocks under a heading, or only the one of that index. Returns their output."""
        blocks = [each for each in self.blocks if each.heading == heading]
        assert blocks, f"{self.page} has no commands under '{heading}'"
        return "\n".join(map(self._run_block, blocks if block is None else [blocks[block]]))

    def _run_block(self, block: Block) -> str:
        block.has_run = True
        text = block.text
        for old, new in self.replace.items():
            text = text.replace(old, new)
        if block.kind == "sh":
            # errexit overlooks a failure before the end of an && list.
            return self.guest.run(PRELUDE + re.sub(r"&&(?=\s)", "|| exit;", text))
        return "\n".join(map(self._run_example, re.split(r"(?m)^\$ ", text)[1:]))

    def _run_example(self, example: str) -> str:
        command, expected = re.split(r"(?<!\\)\n", example, maxsplit=1)
        result = self.guest.attempt(f"{PRELUDE}exec 2>&1\n{command}")
        assert matches(expected, result.stdout), f"$ {command}\n{result.stdout}\nis not\n{expected}"
        shows_text = expected.replace("...", "").strip()
        assert result.status == 0 or shows_text, f"$ {command}\n{result.stdout}"
        return result.stdout
