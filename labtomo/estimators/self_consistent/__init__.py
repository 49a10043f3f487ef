"""State and detectors from the same counts, given known rotations (Stephens et al., 2021)."""

from labtomo.estimators.self_consistent.estimator import fit as fit
