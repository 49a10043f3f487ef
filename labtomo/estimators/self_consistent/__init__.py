"""State and detectors from the same counts, given known rotations (Stephens et al., 2021)."""
