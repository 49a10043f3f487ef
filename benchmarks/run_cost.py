"""What the framework itself costs per setting, for a short run and a long one.

The instruments answer at once, so all the time is labtomo's: the runner, the journal with its
fsync, and writing `counts.zarr`. The peer is a loop that only appends and fsyncs as many lines.
"""

import os
import tempfile
import time
import tracemalloc
from pathlib import Path

import labtomo
import labtomo.store.zarr_record
from labtomo.drivers import Counter, Driver, Gate, Identity, Rotator, rack
from labtomo.procedures import PROCEDURES
from labtomo.procedures.acquisition import record_run


class InstantRotator(Driver, Rotator):
    angle = 0.0

    def connect(self):
        return Identity("instant")

    def start_move(self, target):
        self.angle = target

    def position(self):
        return self.angle

    def travel_time_s(self, start, end):
        return abs(end - start)

    prepare = wait = stop = lambda self: None


class InstantCounter(Driver, Counter):
    connect = InstantRotator.connect

    def configure(self, rule):
        return 2000.0

    def count(self, duration_s, tags=None):
        return Gate((20_000, 21_000), (5_000,), duration_s)


def instant_bench():
    rack._BUILT_IN |= {"turn": "__main__:InstantRotator", "count": "__main__:InstantCounter"}
    kinds = {"qwp": "quarter-wave", "hwp": "half-wave"}
    plates = [{"name": n, "kind": kind, "rotator": {"driver": "turn"}} for n, kind in kinds.items()]
    arms = [
        {"name": name, "elements": plates, "detectors": [{"channel": channel}]}
        for channel, name in enumerate("AB")
    ]
    return labtomo.Bench({"counter": {"driver": "count"}, "arms": arms})


def cost(passes, folder):
    """Milliseconds and peak kilobytes per setting, from separate runs."""
    with instant_bench() as bench:
        plan = PROCEDURES["two-qubit"](bench, passes=passes).plan()
        began = time.perf_counter()
        settings = len(record_run(bench, plan, folder / "timed").rows)
        seconds = time.perf_counter() - began
        tracemalloc.start()
        record_run(bench, plan, folder / "traced")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return settings, 1000 * seconds / settings, peak / 1000 / settings


def bare_fsync_ms(lines, path):
    began = time.perf_counter()
    with path.open("wb", buffering=0) as file:
        for _ in range(lines):
            file.write(b"0" * 279 + b"\n")
            os.fsync(file.fileno())
    return 1000 * (time.perf_counter() - began) / lines


def main():
    print("| Settings | ms per setting | Bare fsync (ms) | Ratio | Peak kB per setting |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        cost(1, Path(scratch, "warm"))
        for passes in (28, 278):
            settings, spent, memory = cost(passes, Path(scratch, str(passes)))
            bare = bare_fsync_ms(settings, Path(scratch, "bare"))
            print(
                f"| {settings:,} | {spent:.2f} | {bare:.2f} | {spent / bare:.1f} | {memory:.1f} |"
            )


if __name__ == "__main__":
    main()
