import json
import struct

import numpy as np
import pytest
from samples import measured_data

from labtomo.drivers.roles import CountingRule
from labtomo.drivers.tags import PtuTags, TagCounter, ptu
from labtomo.errors import InputError

pytest.importorskip("ptufile")

# Input 1 at 1000, input 2 at 1500, two overflows, input 2 at 5, the sync input at 7, a marker,
# one overflow, and input 1 at 9.
HYDRAHARP = bytes.fromhex("e8030000 dc050002 020000fe 05000002 07000080 08000082 000000fe 09000000")


def write(path, records, kind=0x01010204, mode=2, tick_s=5e-12, claimed=None):
    def tag(name, value):
        code, form = (0x20000008, "d") if isinstance(value, float) else (0x10000008, "q")
        return struct.pack(f"<32siI{form}", name.encode(), -1, code, value)

    tags = {
        "Measurement_Mode": mode,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": kind,
        "TTResultFormat_BitsPerRecord": 32,
        "MeasDesc_GlobalResolution": tick_s,
        "MeasDesc_Resolution": tick_s,
        "TTResult_NumberOfRecords": claimed or len(records) // 4,
    }
    header = b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(tag(*item) for item in tags.items())
    path.write_bytes(header + struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0) + records)
    return path


def read(path):
    return [np.concatenate(column).tolist() for column in zip(*PtuTags(path), strict=True)]


@pytest.mark.parametrize("block", [1, 2, 3, 100])
def test_overflows_carry_across_blocks_and_only_photons_come_out(tmp_path, monkeypatch, block):
    monkeypatch.setattr(ptu, "_RECORDS_PER_BLOCK", block)
    times, channels = read(write(tmp_path / "a.ptu", HYDRAHARP))
    assert times == [5 * t for t in (1000, 1500, 2**26 + 5, 2**26 + 7, 3 * 2**25 + 9)]
    assert channels == [1, 2, 2, 0, 1]


def test_a_picoharp_overflow_is_not_a_power_of_two(tmp_path):
    records = struct.pack("<4I", 7, 0xF0000000, 0xF0000012, 1 << 28 | 3)
    path = write(tmp_path / "a.ptu", records, kind=0x00010203, tick_s=4e-12)
    assert read(path) == [[28, 4 * 210_698_243], [0, 1]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mode": 3, "kind": 0x01010304}, "T3 mode"),
        ({"claimed": 50}, "8 of its 50 records"),
        ({"tick_s": 2.5e-12}, "whole picoseconds"),
        ({"kind": 77}, "not a readable PTU file"),
    ],
)
def test_files_that_cannot_be_counted_are_refused(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        PtuTags(write(tmp_path / "a.ptu", HYDRAHARP, **change))


@pytest.mark.parametrize("length", [0, 5, 100, 350])
def test_a_cut_header_is_refused(tmp_path, length):
    path = write(tmp_path / "a.ptu", HYDRAHARP)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"a\.ptu"):
        PtuTags(path)


def test_a_real_recording_gives_its_reference_counts():
    expected = json.loads(measured_data("tags/expected.json").read_text(encoding="utf-8"))
    tags = PtuTags(measured_data("tags/picoharp300_t2.ptu"))
    blocks = list(tags)
    assert tags.tick_ps == expected["tick_ps"]
    assert blocks[-1][0][-1] == max(expected["last_ps"].values())
    for case in expected["coincidences"]:
        for narrower, key in enumerate(["pairs_inclusive", "pairs_exclusive"]):
            half_window_ps = case["half_width_ps"] - narrower
            rule = CountingRule((0, 1), (0, case["delay_ps"]), ((0, 1),), half_window_ps)
            counter = TagCounter(rule, tags.tick_ps)
            for block in blocks:
                counter.feed(*block)
            gate = counter.gate(7.65)
            assert gate.coincidences == (case[key],)
            assert gate.singles == tuple(expected["singles"].values())
