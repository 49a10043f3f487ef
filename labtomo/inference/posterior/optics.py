"""Apparatus uncertainty (Lum and Weinstein): operators as functions of the optics' errors.

An operator is a Stokes vector e with Tr(rho E) = e . (1, x, y, z). A view is one arm at one
distinct position of its elements.
"""

from collections.abc import Mapping, Sequence
from math import cos, sin
from typing import NamedTuple

import numpy as np

from labtomo._jit import subroutine
from labtomo.data.apparatus import Analyser
from labtomo.model.parameters import Parameter
from labtomo.physics.arrays import Integer, Real


class Optics(NamedTuple):
    """The stated optics of every view, and the rows of their errors in the nuisance table.

    Attributes:
        arms: First view, end of the views, number of retarders and of ports, shape (arms, 4).
        stated: cos and sin of twice the angle and of the retardance, shape (views, most, 4).
        offsets: The angle's and the retardance's offset, shape (arms, most, 2).
        response: The splitter's fractions of H and V and the efficiency, shape (arms, 2, 3).
    """

    arms: Integer
    stated: Real
    offsets: Integer
    response: Integer


def positions(analyser: Analyser, settings: int) -> Real:
    """The angle and the retardance of each element, shape (settings, retarders, 2)."""
    columns = [(element.angle, element.retardance) for element in analyser.retarders]
    return np.array(columns, dtype=float).reshape(-1, 2, settings).transpose(2, 0, 1)


def build_optics(
    analysers: Sequence[Analyser], views: Sequence[Real], rows: Mapping[Parameter, int]
) -> Optics:
    """The optics of arms whose `views` are rows of their `positions`, from the parameters' rows."""
    most = max((len(analyser.retarders) for analyser in analysers), default=0)
    arms = np.zeros((len(analysers), 4), dtype=np.int64)
    stated = np.zeros((sum(map(len, views)), most, 4))
    offsets = np.zeros((len(analysers), most, 2), dtype=np.int64)
    response = np.zeros((len(analysers), 2, 3), dtype=np.int64)
    first = 0
    for arm, (analyser, view) in enumerate(zip(analysers, views, strict=True)):
        count, ports = len(analyser.retarders), len(analyser.splitter)
        arms[arm] = first, first + len(view), count, ports
        stated[first : first + len(view), :count, 0::2] = np.cos(view * [2, 1])
        stated[first : first + len(view), :count, 1::2] = np.sin(view * [2, 1])
        first += len(view)
    for parameter, row in rows.items():
        if parameter.action in ("angle", "retardance"):
            offsets[parameter.arm, parameter.index, int(parameter.action == "retardance")] = row
        elif parameter.action == "fraction":
            response[parameter.arm, parameter.ports, parameter.index] = row
        elif parameter.action == "efficiency":
            response[parameter.arm, parameter.ports, 2] = row
    return Optics(arms, stated, offsets, response)


@subroutine
def per_view(flat: Real, views: int) -> tuple[int, int, int]:
    """The shape (views, slots, 4) of these numbers."""
    return views, len(flat) // (4 * views), 4


@subroutine
def _rotate_back(
    x: float, y: float, z: float, n_x: float, n_z: float, cosine: float, sine: float
) -> tuple[float, float, float]:
    """The vector (x, y, z) rotated about (n_x, 0, n_z) by minus the angle (Rodrigues)."""
    along = (n_x * x + n_z * z) * (1 - cosine)
    return (
        x * cosine + n_z * y * sine + n_x * along,
        y * cosine - (n_z * x - n_x * z) * sine,
        z * cosine - n_x * y * sine + n_z * along,
    )


@subroutine
def fill_ports(optics: Optics, values: Real, flat_effects: Real, flat_actual: Real) -> None:
    """Write each port's operator (Eq. D23) into `effects`, shape (views, slots, 4) but flat.

    `actual`, shape (views, most + 1, 4), receives what `stated` becomes with the errors and, in
    its last row, the Bloch vector that the retarders carry to H.
    """
    arms, stated, offsets, response = optics
    effects = flat_effects.reshape(per_view(flat_effects, len(stated)))
    actual = flat_actual.reshape(per_view(flat_actual, len(stated)))
    for arm in range(len(arms)):
        first, end, count, ports = arms[arm, 0], arms[arm, 1], arms[arm, 2], arms[arm, 3]
        for place in range(count):
            for half in range(2):
                offset = values[offsets[arm, place, half]] * (2 - half)
                cosine, sine = cos(offset), sin(offset)
                for view in range(first, end):
                    c, s = stated[view, place, 2 * half], stated[view, place, 2 * half + 1]
                    actual[view, place, 2 * half] = c * cosine - s * sine
                    actual[view, place, 2 * half + 1] = s * cosine + c * sine
        last = stated.shape[1]
        for view in range(first, end):
            x, y, z = 0.0, 0.0, 1.0
            for place in range(count - 1, -1, -1):
                n_z, n_x = actual[view, place, 0], actual[view, place, 1]
                cosine, sine = actual[view, place, 2], actual[view, place, 3]
                x, y, z = _rotate_back(x, y, z, n_x, n_z, cosine, sine)
            actual[view, last, 0], actual[view, last, 1], actual[view, last, 2] = x, y, z
        for port in range(ports):
            h, v = values[response[arm, port, 0]], values[response[arm, port, 1]]
            half_gain = values[response[arm, port, 2]] / 2
            for view in range(first, end):
                effects[view, port, 0] = half_gain * (h + v)
                for axis in range(3):
                    effects[view, port, axis + 1] = half_gain * (h - v) * actual[view, last, axis]


@subroutine
def fill_ports_back(
    optics: Optics, values: Real, flat_actual: Real, flat_grad: Real, grad_values: Real
) -> None:
    """The adjoint of `fill_ports` (Eqs. D24, D25), which is added to `grad_values`."""
    arms, stated, offsets, response = optics
    actual = flat_actual.reshape(per_view(flat_actual, len(stated)))
    grad_effects = flat_grad.reshape(per_view(flat_grad, len(stated)))
    last = stated.shape[1]
    for arm in range(len(arms)):
        first, end, count, ports = arms[arm, 0], arms[arm, 1], arms[arm, 2], arms[arm, 3]
        for view in range(first, end):
            x, y, z = actual[view, last, 0], actual[view, last, 1], actual[view, last, 2]
            g_x, g_y, g_z = 0.0, 0.0, 0.0
            for port in range(ports):
                h, v = values[response[arm, port, 0]], values[response[arm, port, 1]]
                half_gain = values[response[arm, port, 2]] / 2
                even, p_x = grad_effects[view, port, 0], grad_effects[view, port, 1]
                p_y, p_z = grad_effects[view, port, 2], grad_effects[view, port, 3]
                odd = p_x * x + p_y * y + p_z * z
                grad_values[response[arm, port, 0]] += half_gain * (even + odd)
                grad_values[response[arm, port, 1]] += half_gain * (even - odd)
                grad_values[response[arm, port, 2]] += (even * (h + v) + odd * (h - v)) / 2
                contrast = half_gain * (h - v)
                g_x, g_y, g_z = g_x + contrast * p_x, g_y + contrast * p_y, g_z + contrast * p_z
            # Every error is a small rotation, so only the torque has to be carried back.
            x, y, z = y * g_z - z * g_y, z * g_x - x * g_z, x * g_y - y * g_x
            for place in range(count):
                n_z, n_x = actual[view, place, 0], actual[view, place, 1]
                grad_values[offsets[arm, place, 1]] -= n_x * x + n_z * z
                before, cosine, sine = y, actual[view, place, 2], actual[view, place, 3]
                x, y, z = _rotate_back(x, y, z, n_x, n_z, cosine, -sine)
                grad_values[offsets[arm, place, 0]] += 2 * (before - y)
