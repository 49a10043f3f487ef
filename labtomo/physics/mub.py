"""Mutually unbiased bases of a qudit."""

import numpy as np

from labtomo.errors import InputError
from labtomo.physics.arrays import Complex
from labtomo.physics.states import BASES, LARGEST_DIMENSION, ket, projector


def mutually_unbiased_bases(dimension: int) -> Complex:
    """All d + 1 bases of a prime dimension d, as kets of shape (bases, outcomes, d).

    The first is the computational basis. In basis b + 1, ket k has the amplitudes
    exp(2 pi i (b n**2 + k n) / d) / sqrt(d). A qubit has Z, X and Y.
    """
    if not 2 <= dimension <= LARGEST_DIMENSION or not all(dimension % np.arange(2, dimension)):
        raise InputError(
            f"Mutually unbiased bases are built for prime dimensions up to {LARGEST_DIMENSION}, "
            f"not for {dimension}. Give the operators of your own bases instead."
        )
    if dimension == 2:
        return np.array([[ket(letter) for letter in letters] for letters in BASES.values()])
    basis, outcome, level = np.indices((dimension,) * 3)
    turns = (basis * level**2 + outcome * level) % dimension / dimension
    return np.concatenate([[np.eye(dimension)], np.exp(2j * np.pi * turns) / np.sqrt(dimension)])


def mub_operators(*dimensions: int) -> tuple[Complex, ...]:
    """The projectors of every combination of such bases, as `from_operators` takes them.

    Each qudit gets an array of shape (settings, d, d, d). The first one's basis changes slowest.
    """
    bases = [projector(mutually_unbiased_bases(dimension)) for dimension in dimensions]
    choices = np.indices([len(own) for own in bases]).reshape(len(bases), -1)
    return tuple(own[choice] for own, choice in zip(bases, choices, strict=True))
