"""One record for each kind of experiment. Nothing else branches on an experiment's name."""

from collections.abc import Mapping
from dataclasses import replace

from labtomo.data.dataset import Experiment
from labtomo.inference.experiments.bell import bell_tomography
from labtomo.inference.experiments.detector import detector_tomography
from labtomo.inference.experiments.kind import ExperimentKind
from labtomo.inference.experiments.process import choi_tomography
from labtomo.inference.experiments.state import state_tomography
from labtomo.physics.channels import choi_state
from labtomo.physics.states import density_matrix

_RAW = " (in the model; a figure is raw unless its name says otherwise)"

_STATE = ExperimentKind(
    subject="state",
    methods=("bayes", "mle", "linear", "kalman"),
    read_target=density_matrix,
    tomography=state_tomography,
    figures={"matrix": "matrix", "povm": "povm", "bloch": "state spheres"},
    live_caveat="counting noise only",
)

KINDS: Mapping[Experiment, ExperimentKind] = {
    "state": _STATE,
    "self-consistent": replace(
        _STATE,
        methods=("self-consistent",),
        live_caveat="if the detectors are as stated",
        finds_detector=True,
    ),
    "process": ExperimentKind(
        subject="channel",
        methods=("process",),
        title="One-qubit process",
        headline="process_fidelity",
        read_target=lambda channel, _: choi_state(channel),
        tomography=choi_tomography,
        figures={
            "matrix": "matrix",
            "chi": "chi",
            "transfer": "transfer",
            "bloch": "process spheres",
        },
        matrix_title="Choi matrix (trace 1, input first)",
        live_caveat="counting noise only",
        # With an entangled source they measure the pair, which is not the channel's Choi state.
        is_direct=lambda data: data.prepared,
        has_inputs=True,
        finds_channel=True,
    ),
    "detector": ExperimentKind(
        subject="detector",
        methods=("detector",),
        title="Polarization detector",
        headline="povm_fidelity_0",
        tomography=detector_tomography,
        figures={"povm": "povm", "bloch": "detector sphere"},
        has_inputs=True,
        finds_detector=True,
    ),
    "photon-number": ExperimentKind(
        subject="detector",
        methods=("detector",),
        title="Photon-number detector",
        headline="one_photon_click_probability",
        figures={"povm": "photon numbers"},
        takes_readings=False,
    ),
    "counts": ExperimentKind(
        subject="result", methods=("rates",), title="Counts", headline="rate_hz", seeks_matrix=False
    ),
    "bell": ExperimentKind(
        subject="Bell test",
        methods=("bell", *_STATE.methods),
        title="CHSH test",
        headline="bell_s",
        read_target=density_matrix,
        tomography=bell_tomography,
        figures={"bell": "bell"},
        takes_readings=False,
        corrections_note=_RAW,
        seeks_matrix=False,
    ),
    "fringe": ExperimentKind(
        subject="fringe",
        methods=("fringe", *_STATE.methods),
        title="Fringes",
        headline="visibility_d",
        read_target=density_matrix,
        figures={"fringes": "fringes"},
        takes_readings=False,
        corrections_note=_RAW,
        seeks_matrix=False,
    ),
    "dip": ExperimentKind(
        subject="dip",
        methods=("dip",),
        title="Hong-Ou-Mandel dip",
        headline="visibility",
        figures={"dip": "dip"},
        takes_readings=False,
        corrections_note=_RAW,
        seeks_matrix=False,
    ),
    "stability": ExperimentKind(
        subject="rate",
        methods=("stability",),
        title="Stability log",
        headline="rate_hz",
        figures={"rates": "rates"},
        corrections_note=_RAW,
        seeks_matrix=False,
        is_open_ended=True,
    ),
}
