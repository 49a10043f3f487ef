"""The bench, plans, the runner, sweeps and calibrations."""
