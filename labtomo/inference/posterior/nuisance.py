"""Nuisance parameters: each is a function of one coordinate on the real line."""

from dataclasses import dataclass, field
from math import exp, expm1, isinf, log, log1p
from typing import NamedTuple

import numpy as np

from labtomo._jit import subroutine
from labtomo.model.parameters import Parameter
from labtomo.physics.arrays import Integer, Real

_FIXED, _NORMAL, _TRUNCATED_NORMAL, _UNIFORM, _LOGIT_NORMAL, _TOTAL = range(6)


class NuisanceTable(NamedTuple):
    """One row a parameter, as in Eq. D28. `coordinate` is -1 for one fixed at its `centre`."""

    kind: Integer
    coordinate: Integer
    centre: Real
    scale: Real
    depth: Real


@dataclass
class NuisanceBuilder:
    """Collects the rows of a `NuisanceTable`. Each method adds one and returns its row.

    `start` holds a first guess of each coordinate, and `reported` the row and the factor to the
    reported unit of each parameter that has a name.
    """

    rows: list[tuple[int, int, float, float, float]] = field(default_factory=list)
    start: list[float] = field(default_factory=list)
    reported: dict[str, tuple[int, float]] = field(default_factory=dict)

    def fixed(self, value: float) -> int:
        self.rows.append((_FIXED, -1, value, 0.0, 0.0))
        return len(self.rows) - 1

    def sampled(self, parameter: Parameter) -> int:
        """A row of the one table of nuisance parameters, with the prior that it has there."""
        name, stated, sd = parameter.name, parameter.stated, parameter.sd
        lowest, highest = parameter.bounds
        if not sd:
            return self.fixed(stated)
        if isinf(lowest) and isinf(highest):
            return self.normal(name, sd, parameter.unit)
        bound, scale = (highest, -sd) if isinf(lowest) else (lowest, sd)
        depth = abs(stated - bound) / sd
        start = max(depth, 0.7) + log(-expm1(-max(depth, 0.7)))
        return self._add(name, _TRUNCATED_NORMAL, bound, scale, depth, start, parameter.unit)

    def normal(self, name: str, sd: float, unit: float = 1.0) -> int:
        """A normal offset from zero."""
        return self._add(name, _NORMAL, 0.0, sd, unit=unit)

    def uniform(self, name: str, guess: float, scale: float = 1.0) -> int:
        """A parameter that is uniform between 0 and 1, and enters the model times `scale`."""
        start = log(guess / (1 - guess))
        return self._add(name, _UNIFORM, 0.0, scale, start=start, unit=1 / scale)

    def logit_normal(self, name: str, median: float, sd: float) -> int:
        """A parameter between 0 and 1 whose log odds are normal, of deviation `sd`."""
        return self._add(name, _LOGIT_NORMAL, log(median / (1 - median)), sd)

    def total(self, guess: float, sd: float) -> int:
        """An expected number of counts, with a flat prior."""
        return self._add("", _TOTAL, guess, sd / guess)

    def table(self) -> NuisanceTable:
        kind, coordinate, *numbers = np.array(self.rows).reshape(-1, 5).T.copy()
        return NuisanceTable(kind.astype(np.int64), coordinate.astype(np.int64), *numbers)

    def _add(
        self,
        name: str,
        kind: int,
        centre: float,
        scale: float,
        depth: float = 0.0,
        start: float = 0.0,
        unit: float = 1.0,
    ) -> int:
        if name:
            self.reported[name] = len(self.rows), unit
        self.rows.append((kind, len(self.start), centre, scale, depth))
        self.start.append(start)
        return len(self.rows) - 1


def tolerance_residuals(table: NuisanceTable, values: Real) -> Real:
    """How many standard deviations each parameter with a tolerance lies from its stated value."""
    rows = np.isin(table.kind, (_NORMAL, _TRUNCATED_NORMAL))
    shift = (values[rows] - table.centre[rows]) / table.scale[rows]
    return np.asarray(shift - table.depth[rows])


@subroutine
def softplus(u: float) -> float:
    return max(u, 0.0) + log1p(exp(-abs(u)))


@subroutine
def constrain(
    u: Real, table: NuisanceTable, tempering: float, values: Real, jacobian: Real, grad_u: Real
) -> float:
    """Fill `values` and their derivatives (Eq. D28); return the log prior, with its `grad_u`."""
    kinds, coordinates, centres, scales, depths = table
    log_prior = 0.0
    for row in range(len(kinds)):
        kind, at, centre, scale = kinds[row], coordinates[row], centres[row], scales[row]
        if kind == _FIXED:
            values[row] = centre
            continue
        x = u[at]
        if kind == _NORMAL:
            values[row], jacobian[row] = scale * x, scale
            log_prior -= x * x / 2
            grad_u[at] = -x
        elif kind == _TOTAL:
            values[row] = centre * exp(scale * x)
            jacobian[row] = scale * values[row]
            log_prior += tempering * scale * x
            grad_u[at] = tempering * scale
        elif kind == _LOGIT_NORMAL:
            sigmoid = 1 / (1 + exp(-centre - scale * x))
            values[row], jacobian[row] = sigmoid, scale * sigmoid * (1 - sigmoid)
            log_prior -= tempering * x * x / 2
            grad_u[at] = -tempering * x
        else:
            soft = softplus(x)
            sigmoid = exp(x - soft)
            if kind == _UNIFORM:
                values[row], jacobian[row] = scale * sigmoid, scale * sigmoid * (1 - sigmoid)
                log_prior += tempering * (x - 2 * soft)
                grad_u[at] = tempering * (1 - 2 * sigmoid)
            else:
                residual = soft - depths[row]
                values[row], jacobian[row] = centre + scale * soft, scale * sigmoid
                log_prior += tempering * (x - soft) - residual * residual / 2
                grad_u[at] = tempering * (1 - sigmoid) - residual * sigmoid
    return log_prior
