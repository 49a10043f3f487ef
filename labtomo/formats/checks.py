"""Checks on the counts of any file."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.model.corrections import noted
from labtomo.physics.arrays import Real
from labtomo.physics.states import LARGEST_DIMENSION

#: Settings times outcomes times the squared dimension; the operators then take 800 MB.
MOST_OPERATOR_ENTRIES = 50_000_000


def check_size(settings: int, ports: Sequence[int], dims: Sequence[int], source: str) -> None:
    """Refuse a measurement that is too large to analyse, before its operators are built."""
    dimension = prod(dims)
    if dimension > LARGEST_DIMENSION:
        raise InputError(
            f"{source} describes {len(dims)} arms, with a dimension beyond the limit of "
            f"{LARGEST_DIMENSION}, which is 6 qubits. Check its labels."
        )
    if settings * prod(ports) * dimension**2 > MOST_OPERATOR_ENTRIES:
        raise InputError(
            f"{source} has {settings * prod(ports):,} counts, and the limit in dimension "
            f"{dimension} is {MOST_OPERATOR_ENTRIES // dimension**2:,}. Add up repeated settings."
        )


def are_frequencies(values: Real) -> bool:
    """Whether numbers lie from 0 to 1 and are not all whole, so that they cannot be counts."""
    return bool(values.max() <= 1 + 1e-6 and (values % 1).any())


def with_whole_counts_checked(data: DataSet) -> DataSet:
    """Warn if the counts cannot be raw, because the error bars then mean little."""
    fractional = np.abs(data.counts - data.counts.round()) > 1e-9 * (1 + data.counts)
    if not fractional.any():
        return replace(data, counts=data.counts.round())
    if are_frequencies(data.counts):
        warning = (
            "These are frequencies and not whole numbers, so each setting was taken to have had "
            "one shot. The error bars, and a Bayesian estimate itself, then mean nothing. Give "
            "--shots N; or --readings-in, if they are a meter's readings."
        )
        return noted(data, warnings=[warning])
    row, outcome = np.argwhere(fractional)[0]
    warning = (
        f"Some counts are not whole numbers, such as {data.counts[row, outcome]:.10g} for "
        f"{data.labels[row]}. The error bars assume raw counts, and are wrong for averages, "
        "rates (give --rates), frequencies (give --shots), a meter's readings (give "
        "--readings-in), and counts that were scaled or corrected."
    )
    return noted(data, warnings=[warning])
