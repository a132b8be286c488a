"""Usage, from tests/: python -m fuzzing.run FIRST COUNT [TARGET ...]

Tries the cases FIRST to FIRST + COUNT - 1 of each target, and prints its counts as a line of JSON. A case
depends only on its target and its number. It passes if the source is read or refused with an ``InputError``,
within the limits below. The standard error names each case as it starts, should the process itself die.
"""

import faulthandler
import json
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import fkaczmarz as fk
from fkaczmarz.arrays import GB, MB
from fkaczmarz.io.scratch import Workspace
from fkaczmarz.io.sources import open_source
from fuzzing.targets import TARGETS

WORKSPACES = [Workspace(16 * MB), Workspace(2**12)]
#: For one case, whose files have a few kB. Seconds are of the processor, so that a busy machine passes too.
MOST_SECONDS, MOST_MEMORY, MOST_SCRATCH = 10, 64 * MB, 64 * MB


class HangError(BaseException):
    """Not an ``Exception``, which a parser would report as bad input."""


def use(source, workspace):
    """What a solve does with a source, as far as its memory plan would let it."""
    with open_source(source, "U", workspace) as store:
        if max(store.scan_bytes, store.row_bytes) > 8 * MB:
            return
        rows = store.shape[0]
        if store.nbytes <= 8 * MB:
            store.verify()
            store.about.row_names(), store.about.column_names()
        for start in {0, max(0, rows - 40)}:
            for _ in store.scan(start, min(rows, start + 40), max(1, MB // store.row_bytes)):
                pass
        store.take_into(np.array([rows - 1]), 0, store.buffer(1))


def attempt(source, workspace):
    """'read', 'refused', or what went wrong."""
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    # This one also ends a wait, or a loop within a library.
    faulthandler.dump_traceback_later(30 * MOST_SECONDS, exit=True)
    try:
        use(source, workspace)
        outcome = "read"
    except fk.InputError:
        outcome = "refused"
    except (Exception, HangError):
        outcome = traceback.format_exc(-3)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        faulthandler.cancel_dump_traceback_later()
    grown = memory("VmHWM") - before
    return f"It took {grown // MB} MB: {outcome}" if grown > MOST_MEMORY else outcome


def memory(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def fuzz(target, numbers, root):
    """The counts of outcomes, and a description of each failure."""
    seeds, counts, failures = [], Counter(), []
    for makers, mutations in TARGETS[target]:
        for make in makers:
            folder = root / f"{target}-{len(seeds)}"
            folder.mkdir()
            source = str(make(folder))
            # This also loads the libraries, which must not count as a case's memory.
            use(source, WORKSPACES[0])
            seeds.append((folder, source.replace(str(folder), str(root / "case")), mutations))
    for number in numbers:
        print(target, number, file=sys.stderr, flush=True)
        rng = random.Random(f"{target} {number}")
        folder, source, mutations = rng.choice(seeds)
        shutil.copytree(folder, root / "case")
        rng.choice(mutations)(Path(source.partition("::")[0]), rng)
        outcome = attempt(source, rng.choice(WORKSPACES))
        shutil.rmtree(root / "case")
        counts[outcome if outcome in ("read", "refused") else "failed"] += 1
        if outcome not in ("read", "refused"):
            failures.append(f"{target} {number}: {outcome}")
    return dict(counts) | {"failures": failures}


def set_limits():
    def hang(*_):
        raise HangError

    faulthandler.enable()
    signal.signal(signal.SIGPROF, hang)
    # Memory that is reserved but never touched counts too, and the machine is spared the rest.
    for limit, most in {
        resource.RLIMIT_DATA: memory("VmData") + 2 * GB,
        resource.RLIMIT_FSIZE: MOST_SCRATCH,
    }.items():
        resource.setrlimit(limit, (most, most))


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    warnings.simplefilter("ignore")
    set_limits()
    with tempfile.TemporaryDirectory() as root:
        for target in sys.argv[3:] or TARGETS:
            print(
                json.dumps({"target": target} | fuzz(target, range(first, first + count), Path(root))),
                flush=True,
            )
