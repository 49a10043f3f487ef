"""Small counts files, and the comparison of what is read from them."""

import io
from itertools import product

import numpy as np
import pytest

from labtomo.data.build import from_labels
from labtomo.errors import InputError
from labtomo.formats.counts import read_counts

LABELS = ["".join(pair) for pair in product("HVDARL", repeat=2)]
COUNTS = np.random.default_rng(6).integers(20, 30_000, 36).tolist()
ROWS = list(zip(LABELS, COUNTS, strict=True))
CLEAN = from_labels(LABELS, COUNTS)


def lines(template, header=None, rows=ROWS):
    """A table from a template with the fields a, b (the letters), label, n (counts) and i."""
    body = [
        template.format(a=label[0], b=label[-1], label=label, n=count, i=index + 1)
        for index, (label, count) in enumerate(rows)
    ]
    return "\n".join([*([header] if header else []), *body]) + "\n"


def read(folder, content, name="counts.csv", **options):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_counts(path, **options)


def refusal(folder, content, name="counts.csv", **options):
    with pytest.raises(InputError) as caught:
        read(folder, content, name, **options)
    return str(caught.value)


def assert_same_model(data, reference):
    """The same counts, background and operators, whatever the order and the overall scale."""

    def outcomes(d):
        operators = d.operators.reshape(d.counts.size, -1) / np.abs(d.operators).max()
        table = np.column_stack([d.counts.ravel(), d.background.ravel(), operators.view(float)])
        return table[np.lexsort(table.round(6).T[::-1])]

    np.testing.assert_allclose(outcomes(data), outcomes(reference), rtol=1e-12, atol=1e-9)


BASES = ["".join(pair) for pair in product("XYZ", repeat=2)]
SHOTS = 500
BY_BASIS = np.random.default_rng(7).multinomial(SHOTS, [0.5, 0.3, 0.15, 0.05], 9)
CLEAN_BASES = from_labels(BASES, BY_BASIS)


def saved(save, *arguments, **keywords):
    """The bytes that a function such as `np.save` writes."""
    buffer = io.BytesIO()
    save(buffer, *arguments, **keywords)
    return buffer.getvalue()


def hdf5(fill, **keywords):
    """The bytes of an HDF5 file, which the function `fill` is given to write in."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", **keywords) as file:
        fill(file)
    return buffer.getvalue()
