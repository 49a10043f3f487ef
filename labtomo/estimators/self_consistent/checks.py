"""Which data the self-consistent fit refuses, and what it warns of."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.self_consistent.detector import Detector
from labtomo.estimators.self_consistent.likelihood import JointLikelihood
from labtomo.inference.completeness import completeness
from labtomo.inference.povm import silent_ports
from labtomo.options.methods import DetectorModel
from labtomo.physics.arrays import Real
from labtomo.physics.metrics import stokes

#: How far, on the Bloch sphere, an undetermined detector is taken to be from the nominal one.
ASSUMED_TILT_RAD = 0.2

_LARGE_BIAS = 0.08


def build_model(data: DataSet, detector_model: DetectorModel | None) -> JointLikelihood:
    """The likelihood of a data set, or an `InputError` that says what it lacks."""
    if not data.analysers:
        raise InputError(
            "The self-consistent fit needs the rotation made at each setting, which bare counts "
            "do not hold. Analyse a run of the procedure self-consistent."
        )
    if data.dims not in ((2,), (2, 2)):
        raise InputError("The self-consistent fit is for one or two polarization qubits.")
    has_herald = data.heralds is not None and len(data.dims) == 1
    heralded = detector_model == "heralded" if detector_model else has_herald
    if set(data.ports) != {2} and not (heralded and has_herald):
        raise InputError(
            "The self-consistent fit needs two detectors in each arm, or, in the heralded model, "
            "one arm and a herald. Add the missing detector to the bench."
        )
    if heralded and not has_herald:
        raise InputError(
            "The heralded model needs one arm and the singles of a herald. Use the two-port model."
        )
    arms = enumerate(data.analysers)
    model = JointLikelihood(
        data, [Detector(a, n, data.settings, heralded=heralded) for n, a in arms]
    )
    if not (model.counts >= 0).all():
        raise InputError(
            "A setting has more coincidences than heralds. Check the herald's channel, or use "
            "the two-port model."
        )
    for number, arm in enumerate(model.detectors):
        if silent := silent_ports(data, number):
            raise InputError(
                f"Port {silent[0]} of arm {arm.analyser.name} counted nothing above its background "
                "at any setting. Check that detector, its channel and its delay."
            )
    _check_settings(data)
    return model


def independent_rotations(model: JointLikelihood, arm: Detector) -> int:
    """How many of the paper's ten linear unknowns an arm's settings determine."""
    rotations = arm.rotations[model.counts.any(axis=1)].reshape(-1, 9)
    design = np.column_stack([np.ones(len(rotations)), rotations])
    return int(np.linalg.matrix_rank(design, rtol=0.01))


def arm_warnings(model: JointLikelihood, arm: Detector, x: Real, undetermined: bool) -> list[str]:
    """What a reader must know of an arm, from its fitted coordinates followed by their draws."""
    name, warnings = arm.analyser.name, []
    if (rank := independent_rotations(model, arm)) < 10:
        warnings.append(
            f"Arm {name} made only {rank} of ten independent rotations, so a quite different "
            "state and detector may fit as well. The solution nearest to the nominal detector is "
            "given, and the error bars cover that one alone."
        )
    if undetermined:
        warnings.append(
            f"The detector of arm {name} is undetermined, so its POVM is left out: the light that "
            "reaches it is too nearly unpolarized, or the counts or settings are too few. The "
            f"state assumes that its axis is within about {np.degrees(ASSUMED_TILT_RAD):.0f} "
            "degrees of the nominal one on the Bloch sphere. To measure the detector, send in "
            "polarized light."
        )
    elif arm.alignment(x).min() < 0.2:
        warnings.append(
            f"The detector of arm {name} is nearly at right angles to the nominal one on the "
            "Bloch sphere, or beyond, so the sign of that arm's Bloch vector is in doubt. Describe "
            "the detector's fixed plates and its ports in the bench file."
        )
    bias = np.einsum("nii->n", arm.povms(x)[:, 0]).real - 1
    if not arm.heralded and abs(bias[0]) > max(_LARGE_BIAS, 3 * bias[1:].std()):
        warnings.append(
            f"The detector of arm {name} has the large bias u = {bias[0]:.2f}. If its ports merely "
            "differ in efficiency, the state is distorted: give their efficiencies in the bench "
            "file" + (", or use the heralded model." if len(model.detectors) == 1 else ".")
        )
    return warnings


def _check_settings(data: DataSet) -> None:
    lit = data.counts.any(axis=1)
    bias_is_known = all(
        np.linalg.matrix_rank(stokes(arm[lit, 0]), rtol=0.03) == 4 for arm in data.effects
    )
    measured = completeness(data)
    if not measured.complete or not bias_is_known:
        missing = ", ".join(measured.names) or "the bias of a detector"
        raise InputError(
            f"The {lit.sum()} settings with counts are too few for the self-consistent fit. "
            f"Unmeasured: {missing}. Measure all ten rotations of each arm, and for two arms "
            "the nine pairs of bases."
        )
