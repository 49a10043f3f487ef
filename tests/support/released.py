"""What a release offered, seen from outside. Its fixtures are made with this too."""

import dis
import inspect
import re
from collections import defaultdict
from pathlib import Path

RELEASE = Path(__file__).parents[1] / "fixtures" / "release-0.1.0"
#: What a stored source gives before any model is applied.
RAW = ("counts", "singles", "heralds", "live_time_s", "labels", "passes", "times_s")


def sections(name):
    """The lines of a fixture, by the `[heading]` above them."""
    parts = re.split(r"^\[(.+)\]$", (RELEASE / name).read_text(encoding="utf-8"), flags=re.M)
    bodies = (body.strip().splitlines() for body in parts[2::2])
    return dict(zip(parts[1::2], bodies, strict=True))


def attributes(kind):
    """The public names that labtomo gives a class, and those that `__init__` gives an instance."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("labtomo"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            if inspect.isfunction(start := vars(base).get("__init__")):
                names |= {i.argval for i in dis.get_instructions(start) if i.opname == "STORE_ATTR"}
    return {name for name in names if not name.startswith("_") or name in _PROTOCOLS}


_PROTOCOLS = ("__call__", "__enter__", "__exit__", "__iter__", "__len__", "_repr_html_")


def json_keys(value, path=""):
    """The keys of every object in a JSON value, by a path such as `.details.drift`."""
    found = defaultdict(set)
    if isinstance(value, dict):
        found[path or "."] |= value.keys()
        inner = [(entry, f"{path}.{key}") for key, entry in value.items()]
    else:
        inner = [(entry, path) for entry in value] if isinstance(value, list) else []
    for entry, below in inner:
        for place, keys in json_keys(entry, below).items():
            found[place] |= keys
    return found


def returned_objects(folder):
    """One of each kind of object that public functions return, though its class is private."""
    import labtomo
    from labtomo.data import from_labels
    from labtomo.mock_hardware import SimulatedTable

    data = from_labels(list("HVDARL"), [912, 88, 655, 345, 270, 730])
    posterior = labtomo.estimate(data, target="H", chains=2, draws=50)
    with SimulatedTable("kinesis", arms=1) as table, labtomo.Bench(table) as bench:
        quick = {"dwell": 0.1, "method": "linear", "report": False}
        series = labtomo.repeat("one-qubit", bench, times=1, out=folder / "series", **quick)
        darks = labtomo.calibrate("darks", bench, out=folder / "darks", report=False)
    return {
        "posterior": posterior,
        "metric": posterior.metrics["purity"],
        "fit": posterior.fit,
        "target": posterior.target,
        "origin": data.origin,
        "series": series,
        "truth": table.truth,
        "calibration": darks.calibration,
    }
