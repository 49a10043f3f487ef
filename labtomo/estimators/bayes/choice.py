"""Which likelihood the data get, and where its posterior has its mode."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labtomo._second_core import SecondCore
from labtomo.data.build import from_labels
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.bayes.singles import Misfit, is_poor, least_misfit, singles_disagree
from labtomo.inference.posterior import lost_qubits
from labtomo.inference.posterior.density import Density, log_posterior
from labtomo.inference.posterior.layout import LostQubits, PoissonModel, poisson_model
from labtomo.inference.posterior.mode import find_mode
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import Pseudo
from labtomo.inference.posterior.whitening import Whitening
from labtomo.options.methods import LikelihoodName
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import maximally_mixed

_SINGLES_DISAGREE = (
    "The singles do not agree with the coincidences, so {}. Stray light, dead time or a coupling "
    "that changes with the setting can cause that."
)


@dataclass(frozen=True, eq=False)
class Located:
    """A model with its posterior mode under the Hilbert-Schmidt prior, found from `guess`."""

    model: PoissonModel
    guess: Complex
    density: Density
    mode: Whitening

    @cached_property
    def misfit(self) -> Misfit:
        return least_misfit(self.model, self.density, self.mode)

    def under(self, prior: Prior, pseudo: Pseudo | None) -> tuple[Density, Whitening]:
        """The density and its mode with another prior, or with the pseudo-likelihood."""
        if prior.name == "hilbert-schmidt" and pseudo is None:
            return self.density, self.mode
        x = self.mode.centre
        nuisance = np.zeros(0) if pseudo else self.density.nuisance(x)
        return _mode_near(self.density.states(x), nuisance, pseudo or self.model, prior)


def _mode_near(
    rho: Complex, nuisance: Real, likelihood: PoissonModel | Pseudo, prior: Prior
) -> tuple[Density, Whitening]:
    density, start = Density.around(rho, nuisance, likelihood, replace(prior, smooth=True))
    return replace(density, prior=prior), find_mode(density, start)


def locate(model: PoissonModel, guess: Complex) -> Located:
    """Find the mode from a guess of the state, and then again in the chart of that mode."""
    COMPILER.wait()
    size = len(guess)
    blend = size / (size + model.data.counts.sum())
    rho, nuisance = (1 - blend) * guess + blend * np.eye(size) / size, model.start
    for _ in range(2):
        density, mode = _mode_near(rho, nuisance, model, Prior())
        rho, nuisance = density.states(mode.centre), density.nuisance(mode.centre)
    return Located(model, guess, density, mode)


def compile_posterior() -> None:
    """The compiled posterior is the same for data of every shape."""
    locate(poisson_model(from_labels("ZXY", [[3, 1], [2, 2], [1, 3]])), maximally_mixed(2))


COMPILER = SecondCore(log_posterior, compile_posterior)


def require_singles(data: DataSet) -> None:
    """Refuse data that the lost-qubit likelihood does not describe."""
    if obstacle := lost_qubits.obstacle(data):
        raise InputError(
            f"The lost-qubit likelihood cannot be used: {obstacle}. Use the coincidences alone, "
            "with the likelihood full."
        )


def choose(
    data: DataSet, guess: Complex, likelihood: LikelihoodName, lost: LostQubits, apparatus: bool
) -> tuple[Located, list[str]]:
    """The model of the counts that `likelihood` asks for, and what the reader must be told."""
    insisted = likelihood == "lost-qubits" or lost.efficiencies != "shared"
    if insisted:
        require_singles(data)
    if likelihood in ("full", "pseudo") or lost_qubits.obstacle(data):
        return locate(poisson_model(data, apparatus=apparatus), guess), []
    with_singles = locate(poisson_model(data, apparatus=apparatus, lost=lost), guess)
    if is_poor(with_singles.misfit):
        without = locate(poisson_model(data, apparatus=apparatus), guess)
        if singles_disagree(with_singles.misfit, without.misfit):
            if insisted:
                return with_singles, [_SINGLES_DISAGREE.format("the result may be distorted")]
            return without, [_SINGLES_DISAGREE.format("only the coincidences were used")]
    return with_singles, []
