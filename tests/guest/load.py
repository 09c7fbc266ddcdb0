"""A load that never flushes and verifies every write, run in the guest."""

from pathlib import Path

import pytest
from harness import MIB

OLD_BYTES = 16 * MIB
PROGRESS = "/srv/progress"


class Load:
    """verifying_writer.py at work on a disk."""

    def __init__(self, guest, disk):
        self.guest = guest
        guest.run(f"head -c {OLD_BYTES} /dev/zero | tr '\\0' '\\377' >{disk}; touch {PROGRESS}")
        program = Path(__file__).with_name("verifying_writer.py")
        self.job = guest.start(
            f"exec /usr/bin/python3 - {disk} {OLD_BYTES} {PROGRESS}", program.read_text()
        )

    def writes(self):
        if not self.job.running:
            pytest.fail(f"the writer ended: {self.job.wait(check=False).stderr}")
        return int(self.guest.run(f"stat -c %s {PROGRESS}"))

    def await_more_writes(self):
        goal = self.writes() + 50
        self.guest.wait_until(lambda: self.writes() >= goal)

    def finish(self):
        """Reads back every write that was acknowledged."""
        result = self.job.stop()
        assert result.status == 0, result.stderr
        assert int(result.stdout) > 0
