"""Runs that are killed at a random moment, for the tests and the benchmark."""

import subprocess
import sys
import time

from labtomo.store.journal import read_journal

# The child reports each setting only once it is committed, as a person would see it.
_CHILD = """
import sys
import labtomo, labtomo.api, labtomo.procedures.measurement
from labtomo.procedures import Counted, Started

labtomo.api.conclude = labtomo.procedures.measurement.conclude = lambda *_, **__: None
labtomo.procedures.warm_up.WarmUp.__call__ = lambda *_: None
folder, passes = sys.argv[1:]

def report(event):
    if isinstance(event, (Started, Counted)):
        print(event.done, flush=True)

if passes == "resume":
    labtomo.resume(folder, listeners=[report])
else:
    options = dict(mock=True, method="mle", passes=int(passes), state="0.6,0.3j,0.2,0.7")
    labtomo.run("two-qubit", out=folder, listeners=[report], **options)
"""


def run_and_kill(folder, rng, passes):
    """Start or resume a run, and kill it some settings later. Gives how many it had reported."""
    words = [
        sys.executable,
        "-c",
        _CHILD,
        str(folder),
        "resume" if folder.exists() else str(passes),
    ]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as child:
        seen = [child.stdout.readline()]
        wanted = min(int(seen[0]) + rng.integers(20), 36 * passes)
        while int(seen[-1]) < wanted:
            seen.append(child.stdout.readline())
        # A few settings' time; or after the last one, the time that writing counts.zarr takes.
        time.sleep(rng.uniform(0, 0.02 if wanted < 36 * passes else 0.6))
        child.kill()
        reported = ("".join(seen) + child.stdout.read()).split("\n")[:-1]
    return int(reported[-1])


def committed(folder):
    return read_journal(folder / "journal.jsonl").contents


def assert_nothing_lost(before, after, reported):
    """No committed setting is lost, repeated or altered."""
    assert after.rows[: len(before)] == before
    assert len(after.rows) >= reported
    plan = after.header.plan
    assert [row.label for row in after.rows] == [plan.step(n).label for n in range(len(after.rows))]
