import io

import pytest
from rich.console import Console

from labtomo.cli.rates import show_rates

READINGS = [
    {"A": 900.0, "[red]AB": 3.5},
    {"A": 52310.2, "[red]AB": 0.0},
    {"A": 26155.1, "[red]AB": 1.0},
]


def shown(readings, encoding="utf-8", **options):
    file = io.TextIOWrapper(io.BytesIO(), encoding, newline="")
    console = Console(file=file, width=80, color_system=None, _environ={}, **options)
    show_rates(iter(readings), console, simulated=True)
    file.seek(0)
    return file.read()


def last_frame(text):
    return text.rpartition("Counts per second")[2].splitlines()


def test_a_pipe_gets_one_plain_line_for_each_reading():
    assert shown(READINGS).splitlines() == [
        "Counts per second [SIMULATED]",
        "A 900   [red]AB 3.5",
        "A 52,310   [red]AB 0",
        "A 26,155   [red]AB 1",
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "cp437"])
def test_the_peak_is_held_and_the_bar_is_to_scale(encoding):
    title, name, top, *_ = last_frame(shown(READINGS, encoding, force_terminal=True, height=25))
    assert "SIMULATED" in title
    assert name.split() == ["A", "peak", "52,310", "lowest", "900"]
    assert top[:33].strip() == "▀▀█ █▀▀  ▄█  █▀▀ █▀▀"
    bar = top[34:]
    assert bar.count("█") == pytest.approx(bar.index("│") / 2, abs=1)


def test_many_channels_fit_a_small_window_with_no_block_characters():
    rates = {f"channel {n}": 100.0 * n for n in range(12)}
    lines = last_frame(shown([rates], "cp1252", force_terminal=True, height=25))
    assert len([line for line in lines if line.startswith("channel")]) == 12
    assert "1,100 ###" in lines[12]
    assert max(map(len, lines)) <= 80
