"""Runs that are killed at a random moment, for the tests and the benchmark."""

import subprocess
import sys
import time

from labtomo.store.journal import read_journal

# The child reports each setting only once it is committed, as a person would see it.
_CHILD = """
import sys
import labtomo, labtomo.api, labtomo.procedures.sweep
from labtomo.procedures import Counted, Started

labtomo.api.conclude = labtomo.procedures.sweep.conclude = lambda *_, **__: None
labtomo.procedures.analysis.WarmUp.__call__ = lambda *_: None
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


def run_and_kill(folder, rng, passes, longest_s):
    """Start or resume a run and kill it. Gives the number of settings that it had reported."""
    words = [
        sys.executable,
        "-c",
        _CHILD,
        str(folder),
        "resume" if folder.exists() else str(passes),
    ]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as child:
        first = child.stdout.readline()
        time.sleep(rng.uniform(0, longest_s))
        child.kill()
        reported = (first + child.stdout.read()).split("\n")[:-1]
    assert reported, "the run did not start"
    return int(reported[-1])


def committed(folder):
    return read_journal(folder / "journal.jsonl").contents


def assert_nothing_lost(before, after, reported):
    """No committed setting is lost, repeated or altered."""
    assert after.rows[: len(before)] == before
    assert len(after.rows) >= reported
    plan = after.header.plan
    assert [row.label for row in after.rows] == [plan.step(n).label for n in range(len(after.rows))]
