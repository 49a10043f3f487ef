import pytest
from hypothesis import given
from hypothesis import strategies as st

from labtomo.errors import InputError
from labtomo.formats.text import decode, read_text

TEXT = "# 22.5° café\nHV,324\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_usual_encodings_and_line_ends(encoding, line_end, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    assert decode(TEXT.replace("\n", line_end).encode(encoding), "file") == TEXT


def test_a_code_page_is_named_or_is_that_of_the_computer(monkeypatch):
    assert decode("счёт".encode("cp1251"), "file", "cp1251") == "счёт"
    monkeypatch.setattr("locale.getencoding", lambda: "cp932")
    assert decode("表".encode("cp932"), "file") == "表"


def test_a_stray_byte_leaves_the_rest_of_utf8_alone(monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    assert decode("λ/4 ".encode() + b"45\xb0", "file") == "λ/4 45°"


def test_refusals(tmp_path):
    (tmp_path / "big").write_bytes(b"x" * 101)
    (tmp_path / "cut").write_bytes(b"HH,1\nHV,2\n\0\0")
    for name, options, cause in [
        ("absent", {}, "does not exist"),
        (".", {}, "is a folder"),
        ("big", {"most_bytes": 100}, "larger than the limit"),
        ("big", {"encoding": "base64"}, "not a text encoding"),
        ("cut", {}, "line 3"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name, **options)


@given(st.binary(max_size=60))
def test_any_bytes_give_text_or_a_message(raw):
    try:
        text = decode(raw, "file")
    except InputError:
        return
    assert "\r" not in text
    assert "\0" not in text
    text.encode("utf-8")
