import numpy as np
import pytest
from pymeasure.experiment import (
    FloatParameter,
    IntegerParameter,
    ListParameter,
    Parameter,
    VectorParameter,
)

import labtomo
from labtomo import InputError
from labtomo.mock_hardware import SimulatedTable
from labtomo.options.declaration import declared
from labtomo.procedures import PROCEDURES, Sweep


class Own(Sweep):
    name = "own"
    arm_count = 1

    dwell = FloatParameter("Dwell", units="s", minimum=0.01, maximum=2, default=0.05)
    copies = IntegerParameter("Copies", minimum=1, maximum=3, default=1)
    letters = Parameter("Letters", default="HV")
    gain = ListParameter("Gain", choices=[1, 10], default=1)
    corner = VectorParameter("Corner", length=2, default=[0, 0])
    alpha = FloatParameter("Named as an option of bayes", default=-1.0)

    def settings(self, beams):
        return list(self.letters) * self.copies


def test_a_laboratorys_own_parameters_are_keywords(tmp_path):
    own = {"copies": np.int64(2), "letters": "HDR", "gain": 10, "corner": (1, 2), "alpha": -5}
    result = labtomo.run(Own, mock=True, out=tmp_path, method="linear", report=False, **own)
    assert sorted(result.data.labels) == list("DDHHRR")
    assert result.data.live_time_s == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"copies": 2.7}, "copies must be a whole number from 1 up to 3"),
        ({"dwell": 3}, "dwell must be a number from 0.01 up to 2"),
        ({"letters": 5}, "letters must be text"),
        ({"gain": 5}, "one of 1, 10"),
        ({"corner": [1, 2, 3]}, "corner cannot be"),
        ({"copys": 2}, "Did you mean 'copies'"),
    ],
)
def test_they_are_checked_as_labtomos_own_are(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        labtomo.run(Own, mock=True, out=tmp_path, **options)


def test_a_parameter_that_is_set_afterwards_is_checked_too():
    with SimulatedTable() as table:
        procedure = Own(labtomo.Bench(table))
        procedure.copies = 4
        with pytest.raises(InputError, match="copies must be"):
            procedure.plan()


def test_every_built_in_parameter_is_an_option_of_run():
    for kind in PROCEDURES.values():
        assert kind().parameter_objects().keys() <= declared(labtomo.run).keys()
