"""Every reader, given any file, returns sound data or a message."""

import io
import json

import numpy as np
import pytest
from counts_files import assert_same_model, read
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook
from samples import EXAMPLES

from labtomo.data.build import from_labels
from labtomo.errors import InputError
from labtomo.formats.bench_file import read_bench
from labtomo.formats.counts import read_counts
from labtomo.formats.export import export

PIECES = [b"", b",", b";", b"\n", b" ", b'"', b"[", b"]", b"{", b"-", b".", b"0", b"e999", b"j"]
PIECES += [b"null", b"H", b"Z", b"#", b"=", b"\xff", b"Dark", b"true", b"[]", b"9" * 30]
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.integers(0, 6), st.sampled_from(PIECES)),
    min_size=1,
    max_size=3,
)
KINDS = ["csv", "json", "npz", "txt", "xlsx", "grid", "angles", "photons", "matrix", "records"]
KINDS += ["polarizers", "blocks", "frequencies", "expectations", "pasted", "by basis"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


def sound_files(folder):
    bench = EXAMPLES / "lum-2022-bench.toml"
    data = read_counts(EXAMPLES / "lum-2022-low-flux.csv", bench=bench)
    for ending in KINDS[:4]:
        export(data, folder / f"sound.{ending}")
    book, buffer = Workbook(), io.BytesIO()
    book.active.append(["H", 5])
    book.save(buffer)
    records = [
        {"basis": [state], "counts": [7], "detectors_used": [n]} for n, state in enumerate("RL")
    ]
    states = {"R": [1, "1j"], "L": [1, "-1j"]}
    document = {"n_qubits": 1, "n_detectors_per_qubit": 2, "measurement_states": states}
    document |= {"data": records, "crosstalk": [[[9, 1], [1, 9]]], "relative_efficiency": [1, 2]}
    return {ending: (folder / f"sound.{ending}").read_bytes() for ending in KINDS[:4]} | {
        "xlsx": buffer.getvalue(),
        "grid": b",H,V,D\nH,1,2,3\nV,4,5,6\nD,7,8,9\n",
        "angles": b"qwp;hwp;c0;c1;time\n0;0;5;6;1,5\n45;22,5;7;8;2\n45;0;9;1;2\nDark;0;1;1;9\n",
        "photons": b"mean_photons,n0,n1\n0.5,9,1\n2,4,6\n",
        "matrix": b"1,0,90,1,0\n1,0,10,0,1\n1,0,80,0.7071,0+0.7071i\n",
        "polarizers": b"alpha,beta,N\n0,22.5,5\n0,67.5,6\n45,22.5,7\n",
        "blocks": b"a,b,counts\nH,H,1;2\n,V,3;4\nV,H,5;6\n,V,7;8\n",
        "frequencies": b"basis,p0,p1,shots\nZ,0.25,0.75,8\nX,0.5,0.5,10\n",
        "expectations": b"pauli,expval,std\nII,1,0\nXX,0.5,0.1\nIZ,-0.2,0.1\n",
        "pasted": b"bases = ['X', 'Y', 'Z']\ncounts = np.array([[1, 2], [3, 4], [5, 6]])\n",
        "by basis": b'{"XX": {"00": 22, "11": 13}, "ZY": {"0x1": 5}}',
        "records": json.dumps(document).encode(),
    }


@pytest.fixture(scope="module")
def files(folder):
    return sound_files(folder)


def edited(raw, edits):
    for place, length, piece in edits:
        at = place * 7919 % (len(raw) + 1)
        raw = raw[:at] + piece + raw[at + length :]
    return raw


@pytest.mark.parametrize("kind", KINDS)
def test_the_files_are_sound_before_they_are_damaged(folder, files, kind):
    assert read(folder, files[kind]).counts.any()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
@given(edits=EDITS)
def test_a_damaged_counts_file(folder, files, kind, edits):
    try:
        data = read(folder, edited(files[kind], edits))
    except InputError:
        return
    assert np.isfinite(data.operators).all()
    assert len(data.labels) == data.settings


@given(edits=EDITS)
def test_a_damaged_bench_file(folder, edits):
    path = folder / "bench.toml"
    path.write_bytes(edited((EXAMPLES / "lum-2022-bench.toml").read_bytes(), edits))
    try:
        outcome = read_bench(path).arms
    except InputError as error:
        outcome = "bench.toml" in str(error)
    assert outcome


@given(
    rows=st.lists(
        st.tuples(
            st.text("HVDARL", min_size=2, max_size=2),
            st.integers(0, 10**9),
            st.sampled_from([0.25, 1, 1.5, 10]),
        ),
        min_size=1,
        max_size=12,
    ),
    order=st.permutations(range(3)),
    style=st.sampled_from([",.", ";,", "\t,", "\t.", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Café run 7\n\n", "# 22.5°, 5 mW\n", "Counts, day 2\n"]),
    case=st.sampled_from([str.lower, str.upper]),
    quote=st.sampled_from(["", '"']),
)
def test_any_way_of_saving_a_table(folder, rows, order, style, encoding, title, case, quote):
    separator, mark = style
    body = [
        separator.join(f"{quote}{row[n]}{quote}".replace(".", mark) for n in order)
        for row in [("projection", "counts", "time"), *rows]
    ]
    data = read(folder, case(title + "\r\n".join(body)).encode(encoding))
    labels, counts, times = zip(*rows, strict=True)
    assert_same_model(data, from_labels(labels, counts, live_time_s=times))
    assert data.live_time_s.tolist() == list(times)
