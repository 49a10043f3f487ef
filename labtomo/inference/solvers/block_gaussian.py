"""A Gaussian over diagonal POVMs, its restriction to positive ones, and the smoothest of them.

A POVM is an array of shape (outcomes, photon numbers) whose columns sum to 1. Each outcome has
its own block of the information matrix, and only those sums couple the blocks. Everything here
therefore works on one block at a time, never on the covariance of all the entries.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.optimize import brentq
from scipy.special import erfcx

from labtomo.physics.arrays import Real

_MOST_SWEEPS = 200
_MOST_STEPS = 80


class Covariance:
    """The inverse of information blocks (K, M, M) among the changes that keep the column sums."""

    def __init__(self, blocks: Real) -> None:
        self._inverses = np.array([_inverse(block) for block in blocks])
        self._total = cho_factor(self._inverses.sum(axis=0), lower=True, check_finite=False)

    def minimiser(self, linear: Real, sums: Real | float) -> Real:
        """The x, shape (K, M), with these column sums that minimises x.blocks.x / 2 - linear.x."""
        free = np.einsum("kij,kj->ki", self._inverses, linear)
        excess = cho_solve(self._total, free.sum(axis=0) - sums, check_finite=False)
        return np.asarray(free - self._inverses @ excess)

    def blocks(self) -> Real:
        """Each outcome's covariance, shape (K, M, M)."""
        # C - C (C + R)^-1 C, written without the difference, which would cancel.
        others = (1 - np.eye(len(self._inverses))) @ self._inverses.reshape(len(self._inverses), -1)
        return np.array(
            [
                own @ cho_solve(self._total, rest.reshape(own.shape), check_finite=False)
                for own, rest in zip(self._inverses, others, strict=True)
            ]
        )


@dataclass(frozen=True, eq=False)
class BlockGaussian:
    """exp(linear.x - x.information.x / 2), with the shapes (K, M, M) and (K, M)."""

    information: Real
    linear: Real

    def restricted(self) -> tuple[Real, Real]:
        """The mean (K, M) and covariance (K, M, M) that remain when no entry may be negative.

        As in Audenaert and Scheel's Section III F, each bound enters as a Kalman update that
        gives one marginal its truncated shape. Here that update is taken back before it is made
        again (expectation propagation), so that no bound counts twice and all move at once.
        """
        outcomes, size = self.linear.shape
        precision = np.full((outcomes, size), float(outcomes**2))
        shift = precision / outcomes
        before = np.full((2, outcomes, size), np.inf)
        for _ in range(_MOST_SWEEPS):
            inverse = Covariance(self.information + precision[:, :, None] * np.eye(size))
            mean, covariance = inverse.minimiser(self.linear + shift, 1.0), inverse.blocks()
            variance = np.einsum("kii->ki", covariance).clip(1e-30)
            now = np.array([mean, np.sqrt(variance)])
            if (np.abs(now - before) < 0.02 * now[1]).all():
                break
            before = now
            without = np.maximum(1 / variance - precision, 1e-4 / variance)
            centre = mean + (precision * mean - shift) / without
            new_mean, new_variance = _truncated_normal(centre, 1 / without)
            precision += 0.5 * (1 / new_variance - without - precision)
            shift += 0.5 * (new_mean / new_variance - without * centre - shift)
        return mean, covariance

    def peak(self, smoothing: float = 0.0) -> Real:
        """The POVM of highest density less `smoothing` times half its roughness.

        This is a quadratic program, solved as in Eqs. D7 to D9 of docs/derivations.md.
        """
        outcomes, size = self.linear.shape
        differences = np.diff(np.eye(size), axis=0)
        blocks = self.information + smoothing * differences.T @ differences
        x = np.full((outcomes, size), 1 / outcomes)
        gradient = np.einsum("kij,kj->ki", blocks, x) - self.linear
        dual = gradient - gradient.min(axis=0) + np.ptp(gradient, axis=0) + 1
        for _ in range(_MOST_STEPS):
            gap = float((x * dual).sum())
            if gap < 1e-2:
                break
            inverse = Covariance(blocks + (dual / x)[:, :, None] * np.eye(size))
            gradient = np.einsum("kij,kj->ki", blocks, x) - self.linear
            # A constant in a column moves nothing, and would cost digits.
            gradient -= (x * gradient).sum(axis=0)
            mu = np.zeros_like(x)
            for _ in range(2):
                step = inverse.minimiser(mu / x - gradient, 1 - x.sum(axis=0))
                dual_step = (mu - dual * step) / x - dual
                length = 1 / max(1.0, -(step / x).min() / 0.99, -(dual_step / dual).min() / 0.99)
                gap_left = ((x + length * step) * (dual + length * dual_step)).sum()
                mu = (gap_left / gap) ** 3 * gap / x.size - step * dual_step
            x, dual = x + length * step, dual + length * dual_step
        return np.asarray(x / x.sum(axis=0))

    def smoothest(self, peak: Real, allowance: float) -> Real:
        """The least rough POVM whose chi-square exceeds that of `peak` by `allowance` at most."""
        gradient = np.einsum("kij,kj->ki", self.information, peak) - self.linear
        found: dict[float, tuple[float, Real]] = {}

        def overshoot(exponent: float) -> float:
            if exponent not in found:
                x = self.peak(10**exponent)
                moved = x - peak
                rise = (
                    moved * (np.einsum("kij,kj->ki", self.information, moved) + 2 * gradient)
                ).sum()
                found[exponent] = float(np.log(max(rise, 1e-9) / allowance)), x
            return found[exponent][0]

        low = high = 3.0
        while overshoot(low) > 0 and low > -6:
            low, high = low - 1.5, low
        while overshoot(high) <= 0 and high < 12:
            low, high = high, high + 1.5
        if overshoot(low) <= 0 < overshoot(high):
            brentq(overshoot, low, high, xtol=0.03)
        inside = [exponent for exponent, (excess, _) in found.items() if excess <= 0]
        return found[max(inside)][1] if inside else peak


def roughness(povm: Real) -> float:
    """The summed squared steps between photon numbers (Audenaert and Scheel's Eq. 47)."""
    return float((np.diff(povm, axis=1) ** 2).sum())


def _inverse(block: Real) -> Real:
    factor, _ = cho_factor(block, lower=True, check_finite=False)
    lower = np.tril(lapack.dpotri(factor, lower=True)[0])
    return np.asarray(lower + np.tril(lower, -1).T)


def _truncated_normal(mean: Real, variance: Real) -> tuple[Real, Real]:
    """The mean and variance of a normal distribution cut off below zero."""
    sd = np.sqrt(variance)
    depth = (-mean / sd).clip(-25, None)
    hazard = np.sqrt(2 / np.pi) / erfcx(depth / np.sqrt(2))
    # Far below zero the tail is exponential, and the exact form loses its digits.
    far = depth > 300
    rate = np.maximum(depth, 1.0)
    return (
        np.where(far, sd / rate, mean + sd * hazard),
        variance * np.where(far, rate**-2, 1 - hazard * (hazard - depth)),
    )
