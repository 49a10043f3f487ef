"""The options of each estimator."""

from typing import Annotated, Literal

from typing_extensions import TypedDict

from labtomo.options.declaration import option

PriorName = Literal["hilbert-schmidt", "bures", "alpha", "lum"]
LikelihoodName = Literal["auto", "full", "lost-qubits", "pseudo"]
Efficiencies = Literal["shared", "per-basis"]
DetectorModel = Literal["two-port", "heralded"]

#: The highest cut-off of a photon-number detector. The work grows as its cube.
MOST_PHOTONS = 600


class PipelineOptions(TypedDict, total=False):
    noise: Annotated[
        Literal["fitted", "counting"],
        option(
            "Whether the error bars hold the excess noise that the counts show, or counting noise "
            "and the bench's tolerances alone.",
            "fitted",
        ),
    ]
    exclude: Annotated[
        str | None, option("Leave out these rows, by label or as #7.", metavar="HV,DR")
    ]
    relabel: Annotated[
        str | None,
        option(
            "Mend wrong labels: outcomes reverses the arms' order in the outcomes, ports:2 swaps "
            "the ports of arm 2, and handedness:2 swaps its R and L.",
            metavar="WHAT",
        ),
    ]


class CorrectionOptions(PipelineOptions, total=False):
    correct: Annotated[
        bool | None,
        option(
            "Whether the estimate is corrected for the faults and the noise that the counts show. "
            "By default only that of bayes is."
        ),
    ]


class BootstrapOptions(PipelineOptions, total=False):
    resamples: Annotated[
        int | None,
        option(
            "The number of simulated repeats behind the error bars: by default 400, and fewer "
            "for more than two qubits.",
            metavar="N",
            ge=20,
            le=100_000,
        ),
    ]


class FitOptions(BootstrapOptions, CorrectionOptions, total=False):
    """Those of mle and linear."""


class BayesOptions(FitOptions, total=False):
    prior: Annotated[
        PriorName | None,
        option(
            "bayes: the prior on states (hilbert-schmidt). With this or another choice of model, "
            "the values are posterior means."
        ),
    ]
    alpha: Annotated[
        float | None,
        option(
            "bayes: the Dirichlet parameter of the prior alpha (1); less favours pure states.",
            metavar="X",
            ge=0.05,
            le=100,
        ),
    ]
    likelihood: Annotated[
        LikelihoodName,
        option(
            "bayes: full uses the coincidences, lost-qubits the singles too, and pseudo the "
            "distance from the least-squares state. auto is lost-qubits where that is possible.",
            "auto",
        ),
    ]
    efficiencies: Annotated[
        Efficiencies,
        option("bayes: one set of path efficiencies for lost qubits, or one a basis.", "shared"),
    ]
    stray_light: Annotated[
        bool, option("bayes: whether the singles may hold light that is not the pairs'.", True)
    ]
    apparatus: Annotated[bool, option("bayes: whether to sample the bench's tolerances.", True)]
    sampler: Annotated[
        Literal["auto", "nuts", "pcn", "slice"],
        option("bayes: the sampler. auto is pcn for the prior alpha, and else nuts.", "auto"),
    ]
    chains: Annotated[int, option("bayes: the number of chains.", 4, "N", ge=2, le=64)]
    draws: Annotated[
        int,
        option(
            "bayes: the draws of each chain; chains that have not converged are run for longer.",
            500,
            "N",
            ge=50,
            le=100_000,
        ),
    ]


class KalmanOptions(CorrectionOptions, total=False):
    restriction: Annotated[
        Literal["nearest", "marginal", "none"],
        option("kalman: how the mean is made physical.", "nearest"),
    ]


class SelfConsistentOptions(BootstrapOptions, total=False):
    detector_model: Annotated[
        DetectorModel | None,
        option(
            "self-consistent: two-port takes an arm's detectors as the outcomes of one POVM. "
            "heralded, the default with a herald, gives each its own operator and efficiency."
        ),
    ]


class ProcessOptions(FitOptions, total=False):
    input_state: Annotated[
        str | None, option("process: the state of the entangled pair (phi+).", metavar="STATE")
    ]


class DetectorOptions(FitOptions, total=False):
    max_photons: Annotated[
        int | None,
        option(
            "detector: the highest photon number of the POVM, which stands for that many or more.",
            metavar="N",
            ge=1,
            le=MOST_PHOTONS,
        ),
    ]


class MethodOptions(
    BayesOptions, KalmanOptions, SelfConsistentOptions, ProcessOptions, DetectorOptions, total=False
):
    """Every estimator's options. Each estimator refuses those of the others."""
