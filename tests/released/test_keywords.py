"""Each keyword that release 0.1.0 took through `**options` is still taken, by real calls."""

import ast
from pathlib import Path

import numpy as np
import pytest
from marks import slow_but
from released import sections

import labtomo
from labtomo.mock_hardware import SimulatedTable
from labtomo.procedures import PROCEDURES

pytestmark = pytest.mark.usefixtures("in_stored")

DEFAULTS = {
    group: {key: ast.literal_eval(value) for key, value in (line.split("=") for line in lines)}
    for group, lines in sections("keywords.txt").items()
}
# For each method: a procedure, which also names a stored run, and other values than the defaults.
METHODS = {
    "bayes": (
        "one-qubit",
        {"prior": "bures", "likelihood": "full", "stray_light": False}
        | {"apparatus": False, "sampler": "nuts", "chains": 2, "draws": 400},
    ),
    "mle": ("one-qubit", {"resamples": 20}),
    "linear": ("one-qubit", {}),
    "kalman": ("one-qubit", {"restriction": "marginal"}),
    "self-consistent": ("self-consistent", {"detector_model": "two-port"}),
    "process": ("process", {}),
    "detector": ("detector", {}),
}
SERIES = {
    "run": {},
    "repeat": {"times": 1, "interval": 0.0},
    "scan": {"parameter": "oven_c", "values": [20], "apply": print},
}
slow = pytest.mark.slow


def measure(function, procedure, **options):
    done = getattr(labtomo, function)(procedure, **SERIES[function], **options)
    return done if function == "run" else done.estimates[0]


@pytest.mark.parametrize("method", slow_but(METHODS, "mle", "kalman", "linear"))
def test_a_methods_options_in_estimate_and_replay(method):
    source, others = METHODS[method]
    options = DEFAULTS[method] | others | {"seed": 3, "target": None}
    result = labtomo.estimate(source, method=method, **options)
    assert others.items() <= result.options.items()
    row = labtomo.replay(source, workers=None, scheduler=None, method=method, **options).iloc[0]
    assert row.deviance == result.fit.deviance


@slow
def test_the_options_that_suit_only_some_data():
    assert labtomo.estimate("entangled", input_state="phi-").options["input_state"] == "phi-"
    assert labtomo.estimate("one-qubit", prior="alpha", alpha=2.0).options["alpha"] == 2
    table = "examples/eight-bin-detector.csv"
    with pytest.raises(labtomo.InputError, match="max_photons"):
        labtomo.estimate(table, max_photons=601)
    assert labtomo.estimate(table, max_photons=30).matrices["povm"].shape[-1] == 31


@pytest.mark.parametrize("method", ["bayes", "mle", "kalman"])
def test_a_methods_defaults_are_as_they_were(method):
    data = labtomo.load("examples/williams-2017-one-qubit.csv")
    spelled, plain = (labtomo.estimate(data, method, **given) for given in (DEFAULTS[method], {}))
    np.testing.assert_array_equal(spelled.draws, plain.draws)


@pytest.mark.parametrize(
    ("function", "method"),
    [
        pytest.param(function, method, marks=[] if method == "kalman" else [slow])
        for function in SERIES
        for method in METHODS
    ],
)
def test_the_options_of_a_sweep(function, method, tmp_path):
    procedure, others = METHODS[method]
    heard = []
    table = {"mock": True, "realtime": False, "miscalibrated": False, "calibration": None}
    table |= {"channel": "hadamard"} if method == "process" else {"channel": None, "state": None}
    result = measure(
        function,
        procedure,
        **DEFAULTS[f"run {procedure}"] | {"report": False, "sample": "crystal"},
        **DEFAULTS[method] | others | {"method": method, "seed": 3, "handedness": "minus"},
        **table | {"target": None, "operator": None, "listeners": [heard.append]},
        bench=None,
        out=tmp_path / "new",
    )
    assert (others | {"seed": 3}).items() <= result.options.items()
    assert result.data.origin.handedness == "minus"
    assert heard


@pytest.mark.parametrize("name", [group[4:] for group in DEFAULTS if group.startswith("run ")])
def test_a_procedures_parameters_keep_their_defaults(name):
    then = DEFAULTS[f"run {name}"]
    for sweep in (PROCEDURES[name](), PROCEDURES[name](**then)):
        assert then.items() <= sweep.parameter_values().items()


def test_the_options_of_loading(tmp_path):
    (table := tmp_path / "log.csv").write_text("setting;CC\nH;9,5\nV;1\nD;5\nA;5\nR;2\nL;8\n")
    others = {"columns": "counts=CC", "rates": True, "live_time_s": 2.0, "decimal": "comma"}
    of_table = DEFAULTS["table"] | others | {"encoding": "cp1251", "handedness": "minus"}
    of_run = {"bench": Path("bench.toml"), "calibration": Path("calibration"), "handedness": None}
    of_tags = {"half_window_ps": 800, "delays_ps": {1: 100}}
    for number, (source, options) in enumerate(
        [(table, of_table), ("uncalibrated", of_run), ("one-qubit", of_tags)]
    ):
        data = labtomo.load(source, **options)
        result = labtomo.estimate(source, "linear", **options)
        np.testing.assert_array_equal(result.data.operators, data.operators)
        assert labtomo.replay(source, method="linear", **options).deviance[0] == result.fit.deviance
        labtomo.export(source, tmp_path / f"{number}.npz", format="npz", **options)
        np.testing.assert_array_equal(labtomo.load(tmp_path / f"{number}.npz").counts, data.counts)
    assert labtomo.load(table, **of_table).counts[0] == 19


def test_the_options_of_calibrate(tmp_path):
    with SimulatedTable("liquid-crystal", arms=1) as table, labtomo.Bench(table) as bench:
        measured = {"arms": None, "dwell": 0.5, "polarizer_tolerance_deg": 0.05, "sources": ()}
        measured |= {"max_delay_ns": 1000.0, "listeners": (), "report": False}
        assert labtomo.calibrate("darks", bench, out=tmp_path / "darks", **measured).findings

        true = table.truth.curves["A.cell1"]
        rows = [f"{volts:.3f},{true(volts):.1f}" for volts in np.geomspace(0.5, 20, 30)]
        (cell := tmp_path / "cell.csv").write_text("\n".join(["a,b", *rows]))
        curve = {"element": "A.cell1", "unit": "deg", "columns": "voltage=a,retardance=b"}
        curve |= {"sheet": None, "decimal": "point", "encoding": "utf-8", "report": False}
        found = labtomo.calibrate("curve", bench, sources=cell, out=tmp_path / "curve", **curve)
        assert "curve" in found.calibration.values["A.cell1"]

        # The keywords are taken, and only then is the file found not to suit.
        reading = {key: value for key, value in DEFAULTS["table"].items() if key != "bench"}
        stored = {"sources": "examples/williams-2017-one-qubit.csv", "equal_purity": True}
        with pytest.raises(labtomo.InputError, match="is no tomogram"):
            labtomo.calibrate("self", bench, out=tmp_path / "self", **stored | reading)
