"""MATLAB, HDF5 and NumPy files give their counts, and make us run and open nothing."""

import pickle
import struct
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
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
    hdf5,
    read,
    refusal,
    saved,
)  # fmt: skip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import labtomo
from labtomo.errors import InputError
from labtomo.formats.arrays import hdf5 as hdf5_reader
from labtomo.formats.arrays import isolated, matlab

CELLS = np.array(BASES, dtype=object)
RECORDS = np.array(list(zip(BASES, BY_BASIS, strict=True)), [("basis", "S2"), ("counts", int, 4)])


def nested(file):
    file.attrs["shots"] = SHOTS
    values = np.float32(BY_BASIS / SHOTS)
    run = file.create_dataset(
        "day/run", data=values, compression="gzip", shuffle=True, fletcher32=True
    )
    run.attrs["order"] = BASES
    file["day/loop"] = file


def version_7_3(file):
    """MATLAB stores every array transposed, text as UTF-16, and cells as references."""

    def stored(name, values, kind):
        file[name] = np.transpose(values)
        file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name].ref

    cells = [stored(f"#refs#/{b}", np.uint16([list(map(ord, b))]), "char") for b in BASES]
    stored("basis", np.array([cells], h5py.ref_dtype), "cell")
    stored("counts", BY_BASIS * 1.0, "double")


def matlab_7_3():
    raw = hdf5(version_7_3, userblock_size=512)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + raw[128:]


FILES = {
    "mat": lambda: saved(savemat, {"run": {"basis": CELLS, "N": BY_BASIS.T}}, do_compression=True),
    "mat 7.3": matlab_7_3,
    "h5": lambda: hdf5(nested),
    "npz": lambda: saved(np.savez_compressed, basis=BASES, counts=BY_BASIS),
    "npy": lambda: saved(np.save, RECORDS),
}


@pytest.mark.parametrize("kind", FILES)
def test_the_counts_of_a_file(tmp_path, kind):
    data = read(tmp_path, FILES[kind]())
    assert_same_model(data, CLEAN_BASES)
    assert data.origin.warnings == ()


@pytest.mark.parametrize(
    "variables",
    [
        {"projection": LABELS, "coincidences": np.uint16(COUNTS)},
        {"sheet": np.array([("projection", "counts"), *ROWS], dtype=object)},
        {"runs": np.array(ROWS, [("label", object), ("counts", object)])},
        dict(ROWS),
    ],
)
def test_the_ways_of_matlab(variables):
    assert_same_model(labtomo.load(matlab.read(saved(savemat, variables))), CLEAN)


@given(
    dtype=st.sampled_from(["<u2", ">i4", "<i8", "<f4", ">f8"]),
    compression=st.sampled_from([None, "gzip", "lzf"]),
    libver=st.sampled_from(["earliest", "latest"]),
    path=st.sampled_from(["", "a/", "run 1/data/"]),
    labels=st.sampled_from([BASES, np.bytes_(BASES), ",".join(BASES)]),
    is_attribute=st.booleans(),
    is_transposed=st.booleans(),
)
def test_any_way_of_saving_hdf5(
    dtype, compression, libver, path, labels, is_attribute, is_transposed
):
    def fill(file):
        values = (BY_BASIS.T if is_transposed else BY_BASIS).astype(dtype)
        counts = file.create_dataset(f"{path}values", data=values, compression=compression)
        (counts.attrs if is_attribute else file)["bases"] = labels

    assert_same_model(labtomo.load(hdf5_reader.read(hdf5(fill, libver=libver))), CLEAN_BASES)


@pytest.mark.parametrize("way", ["link", "soft link", "virtual", "external"])
def test_no_other_file_is_read(tmp_path, way):
    other, bare = tmp_path / "other.h5", tmp_path / "other.bin"
    other.write_bytes(hdf5(lambda file: file.create_dataset("counts", data=BY_BASIS)))
    bare.write_bytes(BY_BASIS.tobytes())
    with h5py.File(tmp_path / "run.h5", "w") as file:
        if way == "link":
            file["counts"] = h5py.ExternalLink(str(other), "counts")
        elif way == "soft link":
            file["there"] = h5py.ExternalLink(str(other), "/")
            file["counts"] = h5py.SoftLink("/there/counts")
        elif way == "virtual":
            layout = h5py.VirtualLayout(BY_BASIS.shape, BY_BASIS.dtype)
            layout[:] = h5py.VirtualSource(str(other), "counts", BY_BASIS.shape)
            file.create_virtual_dataset("counts", layout)
        else:
            file.create_dataset("counts", (9, 4), BY_BASIS.dtype, external=str(bare))
    with h5py.File(tmp_path / "run.h5") as file:
        assert (file["counts"][()] == BY_BASIS).all()
    with pytest.raises(InputError, match="points to other files, which are not opened"):
        labtomo.load(hdf5_reader.read((tmp_path / "run.h5").read_bytes()), labels="XYZ")


def test_no_plugin_is_loaded():
    def fill(file):
        counts = file.create_dataset(
            "counts", (9, 4), int, compression=32001, allow_unknown_filter=True
        )
        counts.id.write_direct_chunk((0, 0), b"packed by a plugin")

    with pytest.raises(InputError, match="a filter other than gzip"):
        labtomo.load(hdf5_reader.read(hdf5(fill)), labels="XYZ")


class Marker:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_loaded(tmp_path):
    marker = np.array([Marker(tmp_path / "ran")])
    for raw in (pickle.dumps(marker), saved(np.save, marker), saved(np.savez, counts=marker)):
        assert "could run code" in refusal(tmp_path, raw)
    assert not (tmp_path / "ran").exists()


def test_streams_that_unpack_beyond_the_limit(tmp_path):
    packer = zlib.compressobj(1)
    stream = b"".join(packer.compress(bytes(10**6)) for _ in range(101)) + packer.flush()

    def fill(file):
        counts = file.create_dataset("counts", (9, 4), int, compression="gzip")
        counts.id.write_direct_chunk((0, 0), stream)

    with pytest.raises(InputError, match="unpacks to more than the limit"):
        hdf5_reader.read(hdf5(fill))
    raw = saved(savemat, {}) + struct.pack("<II", 15, len(stream)) + stream
    assert "counts.csv unpacks to more than the limit of 100 MB" in refusal(tmp_path, raw)


def test_a_huge_array_is_left_unread(tmp_path):
    def fill(file):
        file.create_dataset("image", (10**6, 10**6), float, chunks=(10, 10))
        file["counts"] = BY_BASIS

    data = labtomo.load(hdf5_reader.read(hdf5(fill)), labels="XYZ")
    assert "not used: 'image'" in data.origin.warnings[0]
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    raw = saved(np.lib.format.write_array_header_1_0, header)
    assert "beyond the limit of 5,000,000 numbers" in refusal(tmp_path, raw)


def test_limits_on_groups():
    with pytest.raises(InputError, match="nested deeper"):
        hdf5_reader.read(hdf5(lambda file: file.create_group("a/" * 21)))
    with pytest.raises(InputError, match="1,000 arrays"):
        hdf5_reader.read(hdf5(lambda file: [file.create_group(f"g{n}") for n in range(1001)]))


def test_modules_beside_the_data_are_not_imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    (tmp_path / "h5py.py").write_text("open('ran', 'w').close()")
    assert_same_model(read(tmp_path, FILES["h5"]()), CLEAN_BASES)
    assert not (tmp_path / "ran").exists()


def test_a_reader_that_fails_or_hangs_gives_a_message(tmp_path, monkeypatch):
    assert "damaged or cut short" in refusal(tmp_path, FILES["h5"]()[:900])
    monkeypatch.setattr(isolated, "LONGEST_S", 0.001)
    assert "reading it took over" in refusal(tmp_path, FILES["h5"]())


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "kind",
    ["npy", "npz", *(pytest.param(k, marks=pytest.mark.slow) for k in ("mat", "mat 7.3", "h5"))],
)
@settings(max_examples=40)
@given(edits=st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 255)), min_size=1, max_size=8))
def test_a_damaged_file(tmp_path_factory, kind, edits):
    raw = bytearray(FILES[kind]())
    for place, byte in edits:
        raw[place * 7919 % len(raw)] = byte
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(isolated, "LONGEST_S", 5)
        try:
            data = read(tmp_path_factory.getbasetemp(), bytes(raw))
        except InputError:
            return
    assert np.isfinite(data.operators).all()
