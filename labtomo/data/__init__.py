"""Counts together with the measurement model that explains them."""
