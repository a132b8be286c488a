"""No damage to a file crashes or hangs a parser, or makes it take much memory.

FK_FUZZ_CASES widens the round: it is the number of cases for each parser.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

CASES = int(os.environ.get("FK_FUZZ_CASES", 40))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_damaged_files_are_read_or_refused():
    command = [sys.executable, "-m", "fuzzing.run", "0", str(CASES)]
    run = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    for counts in map(json.loads, run.stdout.splitlines()):
        assert not counts["failures"], "\n".join(counts["failures"])
        # Damage that is always refused, or never, would not be reaching the parser.
        assert counts["read"] and counts["refused"], counts
