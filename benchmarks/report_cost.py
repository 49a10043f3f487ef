"""The CPU time of a report, and of its matrix figure against matplotlib's own 3D bars."""

import io
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import labtomo
from labtomo.data import from_labels
from labtomo.physics.states import density_matrix
from labtomo.report import figure, write_report

LOADING = (
    "import time, labtomo.inference.result; start = time.process_time();"
    "import labtomo.report.html as page; page.warm_up(); print(time.process_time() - start)"
)


def least_cpu_s(action):
    times = []
    for _ in range(3):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return min(times)


def result_for(qubits):
    target = "R" if qubits == 1 else f"ghz{qubits}"
    rho = 0.95 * density_matrix(target) + 0.05 * np.eye(2**qubits) / 2**qubits
    labels = ["".join(letters) for letters in product("HVDARL", repeat=qubits)]
    means = 10_000 * from_labels(labels, np.zeros(len(labels))).signal(rho)
    data = from_labels(labels, np.random.default_rng(0).poisson(means))
    return labtomo.estimate(data, "linear", target=target)


def matplotlib_bars(rho):
    drawn = Figure(figsize=(9, 4.8))
    rows, columns = np.indices(rho.shape).reshape(2, -1)
    for place, part in enumerate((rho.real, rho.imag)):
        axes = drawn.add_subplot(1, 2, place + 1, projection="3d")
        axes.bar3d(rows, columns, 0, 0.7, 0.7, part.ravel())
    return drawn


def row(qubits, path):
    result = result_for(qubits)
    page = least_cpu_s(lambda: write_report(result, path))
    ours = least_cpu_s(lambda: figure(result).savefig(io.StringIO(), format="svg"))
    peer = least_cpu_s(lambda: matplotlib_bars(result.rho).savefig(io.StringIO(), format="svg"))
    size = path.stat().st_size / 1e6
    return f"| {qubits} | {result.data.settings} | {page:.2f} | {size:.1f} | {ours / peer:.2f} |"


def main():
    print("| Qubits | Settings | Page, CPU s | Page, MB | Matrix figure / `bar3d` |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for qubits in range(1, 5):
            print(row(qubits, Path(folder) / "report.html"))
    loading = float(subprocess.check_output([sys.executable, "-c", LOADING]))
    print(f"\nLoading matplotlib, the fonts and the template: {loading:.2f} CPU s")


if __name__ == "__main__":
    main()
