"""Simulated tables for the command line, the window and the Python API."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from labtomo.clock import Clock
from labtomo.errors import InputError
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Target, matrix_to_json
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics.channels import choi_state, kraus_operators
from labtomo.physics.states import Handedness, StateLike, density_matrix
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.series import SET_PARAMETER
from labtomo.requests import Request

# What a recipe may hold. A stored one comes from a file, so nothing else is passed on.
_MATRICES = ("state", "channel")
_PLAIN = (
    "name", "arms", "preparation", "seed", "realtime", "miscalibrated", "misaligned_detectors",
    "motors",
)  # fmt: skip


@dataclass(frozen=True)
class Simulated:
    """A simulated table, and the `recipe` by which `resume` makes it again."""

    table: SimulatedTable
    recipe: dict[str, Any]

    @property
    def bench(self) -> Mapping[str, Any]:
        return self.table.bench

    @property
    def clock(self) -> Clock:
        return self.table.clock

    def operator(self, request: Request) -> list[str] | None:
        # A user's own parameter has nothing to act on here.
        return None if request.action == SET_PARAMETER else self.table.operator(request)


@contextmanager
def simulate(recipe: dict[str, Any], noise_stream: int = 0) -> Iterator[Simulated]:
    """The table of a recipe. Another `noise_stream` changes only the shot noise."""
    arguments = {key: recipe[key] for key in _PLAIN if key in recipe}
    for key in _MATRICES:
        if matrix := recipe.get(key):
            arguments[key] = np.array(matrix["real"]) + 1j * np.array(matrix["imag"])
    with SimulatedTable(**arguments, noise_stream=noise_stream) as table:
        yield Simulated(table, recipe)


def table_recipe(
    mock: str | bool,
    procedure: Measurement | None = None,
    *,
    state: StateLike | None = None,
    channel: StateLike | None = None,
    handedness: Handedness = "plus",
    seed: int | None = None,
    realtime: bool = False,
    miscalibrated: bool = False,
    scans_input: bool = False,
    prepare: StateLike | None = None,
) -> dict[str, Any]:
    """The table called `mock`, or if that is True the usual one, laid out to suit `procedure`."""
    needs = procedure.simulated_table() if procedure else {}
    arms, unknown_detectors = needs.get("arms"), needs.get("misaligned_detectors", False)
    prepared = scans_input or needs.get("preparation", False) or (prepare is not None and arms == 1)
    motors = [*needs.get("motors", ())]
    if prepare is not None and not prepared:
        motors, state = [*motors, "preparations"], "H" * (arms or 2) if state is None else state
    usual = "compensator" if unknown_detectors else "kinesis" if (arms or 0) > 2 else "elliptec"
    recipe: dict[str, Any] = {
        "name": usual if mock is True else mock,
        "arms": arms,
        "preparation": prepared,
        "seed": seed or 0,
        "realtime": realtime,
        "miscalibrated": miscalibrated,
        "misaligned_detectors": unknown_detectors,
        "motors": motors,
    }
    if state is not None and prepared:
        raise InputError("The simulated inputs are prepared from H light, so leave out the state.")
    state = needs.get("state") if state is None else state
    if state is not None:
        rho = density_matrix(state, handedness)
        if arms and len(rho) != 2**arms:
            raise InputError(
                f"The state has dimension {len(rho)}, but {arms} qubit(s) are measured, which "
                f"takes {2**arms}."
            )
        recipe["state"] = matrix_to_json(rho)
    if channel is not None:
        if not (procedure and KINDS[procedure.experiment].finds_channel):
            raise InputError("Only the procedure 'process' takes a simulated channel.")
        recipe["channel"] = matrix_to_json(kraus_operators(channel))
    return recipe


def simulated_analysis(
    simulated: Simulated, procedure: Measurement, state: StateLike | None, channel: StateLike | None
) -> dict[str, Any]:
    """Defaults for the analysis of a simulated run: the target is what the table really does."""
    truth = simulated.table.truth.state
    if (kind := KINDS[procedure.experiment]).finds_channel:
        choi = choi_state("identity" if channel is None else channel)
        target = Target(_name("identity" if channel is None else channel, "channel"), choi)
        known_input = {"input_state": state} if isinstance(state, str) else {}
        return {"target": target, **known_input}
    # A target would steer an adaptive run.
    is_adaptive = getattr(procedure, "adaptive", False)
    if simulated.recipe["preparation"] or kind.read_target is None or is_adaptive:
        return {}
    return {"target": Target(_name(state, "state"), truth)}


def _name(given: StateLike | None, kind: str) -> str:
    return given if isinstance(given, str) else f"the simulated {kind}"
