"""Files in the shapes of other laboratories' give the values of an independent fit."""

import pytest
from samples import awkward_file, measured_data

import labtomo


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("e-first-label-once-per-block.xlsx", {}, 0.8706),
        ("h-two-states-side-by-side.csv", {"columns": "counts=3", "target": "phi-"}, 0.8769),
        ("i-counts.mat", {}, 0.8519),
        ("i-frequencies.h5", {"shots": 500}, 0.8519),
        ("i2-frequencies.csv", {"shots": 500}, 0.8519),
        ("j-pasted-array.txt", {"labels": "XYZ"}, 0.8519),
        ("k-pauli-expectations.csv", {"method": "linear"}, 0.8705),
        ("l-count-dicts-zeros-omitted.json", {}, 0.7988),
        ("m-repeats-in-one-cell.csv", {}, 0.8755),
        ("m-repeats-in-one-cell.csv", {"columns": "counts=Avg_coinc"}, 0.8755),
        ("n-single-TT-column.csv", {}, 0.8719),
        ("o-every-cell-complex.csv", {}, 0.8680),
    ],
)
def test_the_fidelity(name, options, right):
    options = {"method": "mle", "target": "phi+", "resamples": 20, **options}
    result = labtomo.estimate(awkward_file(name), **options)
    assert result.fidelity.value == pytest.approx(right, abs=6e-5)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("h-two-states-side-by-side.csv", '--columns "counts=NUMBER"'),
        ("i-frequencies.h5", "--shots N"),
        ("j-pasted-array.txt", "--labels XYZ"),
    ],
)
def test_the_message_spells_out_the_option(name, option):
    with pytest.raises(labtomo.InputError, match=option):
        labtomo.load(awkward_file(name))


def test_the_bell_test():
    data = labtomo.load(awkward_file("b-chsh-polarizer-angles.csv"))
    counts = dict(zip(data.labels, data.counts[:, 0], strict=True))

    def correlation(a, b):
        table = [counts[f"{a + i} {b + j}"] for i in (0, 90) for j in (0, 90)]
        return (table[0] - table[1] - table[2] + table[3]) / sum(table)

    signs = {(0, 22.5): 1, (0, 67.5): -1, (45, 22.5): 1, (45, 67.5): 1}
    total = sum(sign * correlation(*angles) for angles, sign in signs.items())
    assert total == pytest.approx(2.355, abs=6e-4)


def test_a_measured_table_with_one_column_of_coincidences():
    file = measured_data("ecmbi-psi-plus/20mw.csv")
    result = labtomo.estimate(file, "mle", target="psi+", resamples=20)
    assert result.fidelity.value == pytest.approx(0.99225, abs=6e-6)
    assert set(result.data.live_time_s) == {5}
