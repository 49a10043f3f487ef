"""Bayesian state estimation, with the prior, the likelihood and the sampler as separate choices."""

from labtomo.estimators.bayes.inference import check as check
from labtomo.estimators.bayes.inference import fit as fit
from labtomo.estimators.bayes.inference import warm_up as warm_up
from labtomo.estimators.bayes.posterior import Posterior, to_arviz

__all__ = ["Posterior", "to_arviz"]
