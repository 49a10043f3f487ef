"""States, polarization optics and figures of merit. Angles are in radians."""
