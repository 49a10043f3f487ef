"""Time on the table: motion on the simulated clock, then overhead and latency on the real one."""

import subprocess
import sys
import tempfile
import time
from itertools import pairwise, product
from pathlib import Path

import labtomo
from labtomo.mock_hardware import SimulatedTable
from labtomo.store.reader import read_run

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from runs import k10cr1_table

TEXTBOOK_DEG = [(0, 0), (0, 45), (45, 22.5), (45, 67.5), (45, 0), (45, 45)]
STATE = "0.6,0.3j,-0.2+0.1j,0.4-0.55j"


def one_plate_after_another():
    with k10cr1_table() as table, labtomo.Bench(table) as bench:
        rig, began = bench.rig, None
        rig.connect(rig.axes)
        for first, second in product(TEXTBOOK_DEG, repeat=2):
            for name, angle in zip(
                ("A.qwp", "A.hwp", "C.qwp", "C.hwp"), first + second, strict=True
            ):
                rig.move(bench.positions_of(name, angle_deg=angle))
            began = began or table.clock.now()
        return table.clock.now() - began


def between_gates(order, folder):
    with k10cr1_table() as table:
        labtomo.run("two-qubit", table, out=folder, order=order, method="linear", report=False)
    rows = read_run(folder).contents.rows
    assert len(rows) == 36
    return sum(later.start_unix_s - row.end_unix_s for row, later in pairwise(rows))


def real_time(folder):
    """The sweep's length over its dwell and its parts' motion; and the wait for a result."""
    with SimulatedTable(realtime=True) as table:
        labtomo.run("two-qubit", table, out=folder, target="phi+", report=False)
        clock, rows = table.clock, read_run(folder).contents.rows
        latency = clock.unix_time_s() - rows[-1].end_unix_s
        offset = clock.unix_time_s() - clock.now()
        start, end = rows[0].start_unix_s - offset, rows[-1].end_unix_s - offset
        moments = [start + step / 1000 for step in range(int((end - start) * 1000))]
        stages = table.stages.values()
        moving = sum(any(s.moves_between(t, t + 1e-6) for s in stages) for t in moments) / 1000
    return (end - start) / (len(rows) + moving), latency


def whole_command(procedure, state, folder):
    began = time.perf_counter()
    words = ["run", procedure, "--mock", "--state", state, "--out", folder]
    subprocess.run([sys.executable, "-m", "labtomo", *words], check=True, capture_output=True)
    return time.perf_counter() - began


def main():
    with tempfile.TemporaryDirectory() as name:
        scratch, baseline = Path(name), one_plate_after_another()
        print("| 36 settings on K10CR1 stages | Motion (s) | Ratio |\n|---|---|---|")
        print(f"| One plate after another, textbook order | {baseline:.0f} | 1 |")
        for order in ("textbook", "fastest"):
            seconds = between_gates(order, scratch / order)
            print(f"| `--order {order}` | {seconds:.0f} | {seconds / baseline:.2f} |")

        print("\n| Real time | Measured |\n|---|---|")
        jobs = {"two-qubit": STATE, "one-qubit": "0.6,0.8j", "self-consistent": "0.6,0.8j"}
        for procedure, state in jobs.items():
            # The first of the four may have to compile.
            times = [whole_command(procedure, state, scratch / f"{procedure}{n}") for n in range(4)]
            print(
                f"| `labtomo run {procedure} --mock`, median of 3 | {sorted(times[1:])[1]:.1f} s |"
            )
        ratio, latency = real_time(scratch / "real")
        print(f"| Sweep time over dwell plus motion, `elliptec`, 1 s dwell | {ratio:.3f} |")
        print(f"| From the last count to the default result | {latency:.1f} s |")


if __name__ == "__main__":
    main()
