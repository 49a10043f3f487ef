import pytest
from samples import EXAMPLES

from labtomo.errors import InputError
from labtomo.formats.bench_file import read_bench

BENCH = """\
name = "Table 2, 810 nm ± 5"
[counter]
driver = "tdc1"
address = "COM3"
[[arms]]
name = "B"
detectors = [{ channel = 1 }]
[[arms.elements]]
name = "hwp"
kind = "half-wave"
rotator = { driver = "ell14" }
zero_deg = 22.5
"""


def bench(folder, text, encoding="utf-8"):
    (folder / "bench.toml").write_text(text, encoding=encoding, newline="\r\n")
    return read_bench(folder / "bench.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_choice_in_notepad(tmp_path, encoding):
    spec = bench(tmp_path, BENCH, encoding)
    assert (spec.name, spec.arms[0].elements[0].zero_deg) == ("Table 2, 810 nm ± 5", 22.5)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("zero_deg", "zero_dg", ["arms[0].elements[0].zero_dg (in B.hwp)", "mean 'zero_deg'"]),
        ("channel", "chanel", ["detectors[0].chanel", "Did you mean 'channel'"]),
        ("22.5", "22,5", ["line 12", "decimal point"]),
        ("22.5", '"22.5"', ["elements[0].zero_deg", "without quotes"]),
        ("22.5", "22.5 deg", ["line 12", "unit is named in the key"]),
        ("22.5", "nan", ["zero_deg", "finite"]),
        ('"COM3"', "COM3", ["line 4", "needs quotes"]),
        ('"COM3"', "\u201cCOM3\u201d", ["line 4", "straight quotes"]),
        ('"COM3"', r'"C:\Users\lab"', ["line 4", "single quotes"]),
        ('"COM3"', r'"C:\temp\new"', ["counter.address", "single quotes"]),
        ("[[arms]]", "[arms]", ["[[arms]]"]),
        ('driver = "tdc1"', "", ["counter.driver is missing"]),
        ("zero_deg", "angle_deg", ["(in B.hwp)", "either a rotator"]),
        ("[counter]", "format = 2\nnovelty = 1\n[counter]", ["format 2", "Upgrade"]),
        ("22.5", "[" * 30 + "]" * 30, ["nested deeper"]),
        ("22.5", "[" * 3000 + "]" * 3000, ["nested deeper"]),
        ("[counter]", "#" * 1_000_001, ["limit of 1 MB"]),
        (BENCH, "", ["labtomo init"]),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_mistake_is_named(tmp_path, old, new, expected):
    with pytest.raises(InputError) as caught:
        bench(tmp_path, BENCH.replace(old, new))
    for part in ["bench.toml", *expected]:
        assert part in str(caught.value)


def test_the_example_is_valid():
    (arm,) = read_bench(EXAMPLES / "lum-2022-bench.toml").arms
    assert [detector.efficiency for detector in arm.ports] == [0.4195, 0.75]


def test_a_foreign_code_page_is_named_as_the_cause(tmp_path, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp1252")
    (path := tmp_path / "bench.toml").write_bytes('name = "ベンチ表"\n'.encode("cp932"))
    with pytest.raises(InputError, match="Save it again as UTF-8"):
        read_bench(path)
    path.write_bytes("name = “bench”\n".encode("cp1252"))
    with pytest.raises(InputError, match="straight quotes"):
        read_bench(path)
