import json
import struct

import numpy as np
import pytest
from counting import decoded_by_ptufile, write_ptu
from samples import measured_data

from labtomo.drivers.roles import CountingRule
from labtomo.drivers.tags import PtuTags, TagCounter, ptu
from labtomo.drivers.tags.t2_records import PICOHARP_300, RECORD_TYPES
from labtomo.errors import InputError

pytest.importorskip("ptufile")

# Input 1 at 1000, input 2 at 1500, two overflows, input 2 at 5, the sync input at 7, a marker,
# one overflow, and input 1 at 9.
HYDRAHARP = bytes.fromhex("e8030000 dc050002 020000fe 05000002 07000080 08000082 000000fe 09000000")


def read(path):
    return [np.concatenate(column).tolist() for column in zip(*PtuTags(path), strict=True)]


@pytest.mark.parametrize("block", [1, 2, 3, 100])
def test_overflows_carry_across_blocks_and_only_photons_come_out(tmp_path, monkeypatch, block):
    monkeypatch.setattr(ptu, "_RECORDS_PER_BLOCK", block)
    times, channels = read(write_ptu(tmp_path / "a.ptu", HYDRAHARP))
    assert times == [5 * t for t in (1000, 1500, 2**26 + 5, 2**26 + 7, 3 * 2**25 + 9)]
    assert channels == [1, 2, 2, 0, 1]


def test_a_silence_of_more_than_32_bits_of_ticks_keeps_its_length(tmp_path):
    records = struct.pack("<2I", 0xFE000000 | 300, 9)
    assert read(write_ptu(tmp_path / "a.ptu", records)) == [[5 * (300 * 2**25 + 9)], [1]]


def test_a_picoharp_overflow_is_not_a_power_of_two(tmp_path):
    records = struct.pack("<4I", 7, 0xF0000000, 0xF0000012, 1 << 28 | 3)
    path = write_ptu(tmp_path / "a.ptu", records, kind=0x00010203, tick_s=4e-12)
    assert read(path) == [[28, 4 * 210_698_243], [0, 1]]


@pytest.mark.parametrize("kind", RECORD_TYPES)
def test_every_record_type_is_decoded_as_by_ptufile(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(ptu, "_RECORDS_PER_BLOCK", 97)
    rng = np.random.default_rng(kind)
    if kind == PICOHARP_300:
        tops, rest = rng.choice([0, 1, 15], 2000) << 28, rng.integers(0, 2**23, 2000) << 4
        rest |= rng.choice([0, 0, 3], 2000)
    else:
        tops, rest = rng.choice([0, 1, 7, 64, 66, 127], 2000) << 25, rng.integers(0, 2**25, 2000)
        rest[tops >> 25 == 127] %= 4
    path = write_ptu(tmp_path / "a.ptu", (tops | rest).astype("<u4").tobytes(), kind)
    ticks, channels = decoded_by_ptufile(path)
    assert read(path) == [(5 * ticks).tolist(), channels.tolist()]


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
        PtuTags(write_ptu(tmp_path / "a.ptu", HYDRAHARP, **change))


@pytest.mark.parametrize("length", [0, 5, 100, 350])
def test_a_cut_header_is_refused(tmp_path, length):
    path = write_ptu(tmp_path / "a.ptu", HYDRAHARP)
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
