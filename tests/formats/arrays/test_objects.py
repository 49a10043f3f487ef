"""DataFrames, mappings and arrays, given from Python or pasted into a text file."""

import io
import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from counts_files import (
    BASES,
    BY_BASIS,
    CLEAN,
    CLEAN_BASES,
    COUNTS,
    LABELS,
    ROWS,
    SHOTS,
    assert_same_model,
    read,
    refusal,
)  # fmt: skip
from hypothesis import given
from hypothesis import strategies as st
from samples import EXAMPLES

import labtomo
from labtomo.data.build import from_labels
from labtomo.formats import to_dataframe

FRAME = pd.DataFrame({"projection": LABELS, "counts": COUNTS})
OUTCOMES = ["00", "01", "10", "11"]
GRID = np.reshape(COUNTS, (6, 6))
NESTED = {
    b: dict(zip(OUTCOMES, row, strict=True))
    for b, row in zip(BASES, BY_BASIS.tolist(), strict=True)
}


@pytest.mark.parametrize(
    ("source", "labels"),
    [
        (FRAME, None),
        (FRAME.sample(frac=1, random_state=0).convert_dtypes(), None),
        (FRAME.set_index("projection"), None),
        (FRAME.to_numpy(), None),
        (FRAME.to_records(index=False), None),
        (FRAME.to_dict(), None),
        (FRAME.to_dict("list"), None),
        (FRAME.to_dict("records"), None),
        (FRAME.set_index("projection").to_dict("index"), None),
        (pd.read_csv(io.StringIO(FRAME.to_csv(index=False, header=False))), None),
        (pd.Series(COUNTS, LABELS, name="crystal 2"), None),
        (pd.Series(COUNTS, pd.MultiIndex.from_tuples(map(tuple, LABELS))), None),
        (dict(zip(LABELS, np.array(COUNTS), strict=True)), None),
        ({tuple(label): count for label, count in ROWS}, None),
        ({"x": LABELS, "arr": np.array(COUNTS)}, None),
        (ROWS, None),
        (COUNTS, LABELS),
        (FRAME.counts, FRAME.projection),
        (np.float32(COUNTS), "HVDARL"),
        (GRID, "h v d a r l"),
        (GRID, ",".join(LABELS)),
    ],
)
def test_projections(source, labels):
    data = labtomo.load(source, labels=labels)
    assert_same_model(data, CLEAN)
    assert data.origin.warnings == ()


@pytest.mark.parametrize(
    "grid",
    [
        pd.DataFrame(GRID, [*"HVDARL"], [*"HVDARL"]),
        xr.DataArray(GRID, {"first": [*"HVDARL"], "second": [*"HVDARL"]}),
        {"counts": GRID, "labels": [*"HVDARL"]},
    ],
)
def test_a_grid_says_which_qubit_is_which(grid):
    data = labtomo.load(grid)
    assert_same_model(data, CLEAN)
    assert "rows of the grid" in data.origin.warnings[0]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (BY_BASIS, {"labels": "XYZ"}),
        (BY_BASIS.T, {"labels": BASES}),
        (BY_BASIS.reshape(3, 3, 4), {"labels": "XYZ"}),
        (BY_BASIS.reshape(3, 3, 2, 2).tolist(), {"labels": "XYZ"}),
        (np.float32(BY_BASIS / SHOTS), {"labels": "XYZ", "shots": SHOTS}),
        (pd.DataFrame(BY_BASIS, BASES), {}),
        (pd.DataFrame(BY_BASIS, BASES, OUTCOMES), {}),
        (dict(zip(BASES, BY_BASIS, strict=True)), {}),
        ({"order": " ".join(BASES), "shots": SHOTS, "day": {"run": BY_BASIS.T / SHOTS}}, {}),
        ({"basis": BASES, "outcomes": OUTCOMES[::-1], "counts": BY_BASIS[:, ::-1]}, {}),
        ({"basis": BASES, **{f"c{o}": BY_BASIS[:, n] for n, o in enumerate(OUTCOMES)}}, {}),
        ({"basis": BASES, "old": BY_BASIS + 1, "new": BY_BASIS}, {"array": "new"}),
        ({"backend": "chip", "result": NESTED}, {"qubit_order": "as-written"}),
    ],
)
def test_bases(source, options):
    assert_same_model(labtomo.load(source, **options), CLEAN_BASES)


def test_what_lies_beside_the_counts():
    singles = np.arange(72).reshape(36, 2) + 9000
    arrays = {"labels": LABELS, "counts": COUNTS, "singles": singles, "time": 2, "rho": np.eye(4)}
    data = labtomo.load(arrays)
    assert (np.hstack(data.singles) == singles).all()
    assert set(data.live_time_s) == {2}
    assert data.origin.warnings == ("The counts were read from 'counts'; not used: 'rho'.",)


def test_an_outcome_that_is_not_listed_did_not_occur():
    data = labtomo.load({"XZ": {"1 0": 5}, "ZZ": {"0x1": 6, "0x3": 7}, "YY": {2: 8}})
    assert data.counts.tolist() == [[0, 0, 5, 0], [0, 6, 0, 7], [0, 0, 8, 0]]
    assert "--qubit-order reversed" in data.origin.warnings[0]


@pytest.mark.parametrize(
    ("order", "label", "outcome"),
    [("as-written", "XYZ", 0b001), ("reversed", "ZYX", 0b100), ("reversed-digits", "XYZ", 0b100)],
)
def test_the_order_of_the_qubits(order, label, outcome):
    data = labtomo.load({"XYZ": {"001": 5}}, qubit_order=order)
    assert (data.labels, data.counts.argmax(), data.origin.warnings) == ((label,), outcome, ())
    long = [{"basis": "XYZ", "outcome": 1, "counts": 5}]
    expected = {0b001: "DRV", 0b100: "VRD" if order == "reversed" else "ARH"}
    assert labtomo.load(long, qubit_order=order).labels == (expected[outcome],)


@pytest.mark.parametrize(
    ("source", "options", "expected"),
    [
        (BY_BASIS, {}, "never guessed. If it is XX, XY, XZ, YX, ..., ZZ, each"),
        (COUNTS, {}, "give --labels HVDARL"),
        (FRAME.counts, {}, "has 36 by 1 numbers"),
        (BY_BASIS, {"labels": "HVDARL"}, "has 9 rows, but --labels names 6, 36, 216"),
        (BY_BASIS.ravel(), {"labels": "XYZ"}, "has 36 rows"),
        (BY_BASIS, {"labels": "XX,QQ"}, "cannot use 'QQ'"),
        (FRAME, {"labels": "HVDARL"}, "--labels does not apply"),
        (BY_BASIS / SHOTS, {"labels": "XYZ"}, "Give --shots N"),
        (np.stack([BY_BASIS] * 5), {"labels": "XYZ"}, "not that of one tomogram"),
        ({"old": BY_BASIS, "new": BY_BASIS}, {}, "--array from: 'old' (9 by 4), 'new' (9 by 4)"),
        ({"old": BY_BASIS}, {"array": "new"}, "has no array 'new'"),
        (FRAME.where(FRAME.counts != COUNTS[2]).assign(projection=LABELS), {}, "row 3, column 2"),
        (np.ma.masked_equal(COUNTS, COUNTS[2]), {"labels": LABELS}, "35 rows"),
        (np.array(COUNTS) * 1j, {"labels": LABELS}, "is not a number"),
        ({"ZZ": {"00": 5, "2": 1}}, {}, "one digit per letter"),
        ({"ZZ": {"01": 5, "0x1": 1}}, {}, "each outcome once"),
        ({}, {}, "holds no counts"),
        (pd.DataFrame(), {}, "is empty"),
        (np.zeros((10**7, 0)), {}, "beyond the limit"),
        (FRAME, {"sheet": "one"}, "--sheet does not apply"),
        (io.StringIO("H,5"), {}, "Cannot read counts from this StringIO"),
        (FRAME.to_csv(), {}, "cannot be the name of a file"),
    ],
)
def test_refusals(source, options, expected):
    with pytest.raises(labtomo.InputError) as caught:
        labtomo.load(source, **options)
    assert expected in str(caught.value)


def test_a_mapping_that_holds_itself():
    loop = {}
    loop["again"] = loop
    with pytest.raises(labtomo.InputError, match="nested deeper"):
        labtomo.load(loop)


def test_a_dataframe_of_labtomo_reads_back_with_its_handedness(tmp_path):
    data = labtomo.load(EXAMPLES / "james-2001.csv", handedness="minus")
    assert_same_model(labtomo.load(to_dataframe(data)), data)
    labtomo.export(to_dataframe(data), tmp_path / "again.json")
    assert_same_model(labtomo.load(tmp_path / "again.json"), data)
    assert (
        labtomo.estimate(FRAME, "linear", resamples=20).data.origin.source == "the given DataFrame"
    )


def matlab(rows, end):
    return "[" + end.join(" ".join(map(str, row)) for row in rows) + "];"


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (f"import numpy as np\n# day 2\ncounts = np.{BY_BASIS!r}\n", "XYZ"),
        (repr(np.float32(BY_BASIS)), "XYZ"),
        (str(BY_BASIS), "XYZ"),
        (json.dumps(BY_BASIS.tolist(), indent=1), "XYZ"),
        ("N = " + matlab(BY_BASIS, "; "), "XYZ"),
        ("val = " + matlab(BY_BASIS, " % a basis\n"), "XYZ"),
        (f"bases = {BASES}\nshots = {SHOTS}\ndata = {(BY_BASIS / SHOTS).tolist()}", None),
        ("\n".join("\t".join(map(str, row)) for row in BY_BASIS), "XYZ"),
        ("\n".join(",".join(map(str, row)) for row in [OUTCOMES, *BY_BASIS]), "XYZ"),
        (f"counts = {NESTED}", None),
    ],
)
def test_pasted_into_a_file(tmp_path, text, labels):
    assert_same_model(read(tmp_path, text, "pasted.txt", labels=labels), CLEAN_BASES)


@pytest.mark.parametrize("text", [str(np.array(COUNTS)), "counts\n" + "\n".join(map(str, COUNTS))])
def test_a_pasted_list(tmp_path, text):
    assert "--labels HVDARL" in refusal(tmp_path, text)
    assert_same_model(read(tmp_path, text, labels="HVDARL"), CLEAN)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("c = [[1, 2],\n[3, open('x')]]", "line 2: 'open('x')' is not a number"),
        ("[1, 2, 3, ..., 9]", "'...' is not a number"),
        ("c = [1, 2,, 4]", "a blank is never read as zero"),
        ("c = [[1, 2], [3, 4]", "a closing bracket is missing"),
        ("c = [[1, 2], [3, 4], [5]]", "rows of unequal lengths"),
        ("[" * 21 + "]" * 21, "nested deeper"),
    ],
)
def test_a_pasted_array_is_never_guessed_at(tmp_path, text, expected):
    assert expected in refusal(tmp_path, text, labels="XYZ")


def test_json_of_one_level_too_many(tmp_path):
    assert "nested deeper" in refusal(tmp_path, "[" * 21 + "]" * 21, "counts.json")


@given(
    letters=st.permutations("XYZ"),
    qubits=st.integers(1, 3),
    seed=st.integers(0, 99),
    form=st.sampled_from(["array", "transposed", "axes", "lists", "dicts", "frame"]),
)
def test_any_form_of_the_same_counts(letters, qubits, seed, form):
    bases = list(map("".join, product(letters, repeat=qubits)))
    counts = np.random.default_rng(seed).poisson(3, (len(bases), 2**qubits)) * 2
    counts[:, 0] += 2
    rows = dict(zip(bases, counts.tolist(), strict=True))
    source, labels = {
        "array": (counts, letters),
        "transposed": (counts.T, bases),
        "axes": (counts.reshape([3] * qubits + [2] * qubits), "".join(letters)),
        "lists": (rows, None),
        "dicts": (
            {b: {f"{o:0{qubits}b}": n for o, n in enumerate(r) if n} for b, r in rows.items()},
            None,
        ),
        "frame": (pd.DataFrame(counts, bases), None),
    }[form]
    assert_same_model(labtomo.load(source, labels=labels), from_labels(bases, counts))


KEYS = st.sampled_from(
    ["HH", "HV", "XX", "IZ", "00", "1", "counts", "labels", "time", "shots", "a", 3]
)
CELLS = st.none() | st.booleans() | st.integers(-2, 10**20) | st.floats() | KEYS
ANYTHING = st.recursive(
    CELLS, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=4)
)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(
    source=ANYTHING, labels=st.sampled_from([None, "XYZ", "HV"]), shots=st.sampled_from([None, 9])
)
def test_any_object_gives_sound_data_or_a_message(source, labels, shots):
    try:
        data = labtomo.load(source, labels=labels, shots=shots)
    except labtomo.InputError:
        return
    assert np.isfinite(data.operators).all()
