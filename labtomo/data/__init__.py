"""Counts together with the measurement model that explains them."""

from labtomo.data.build import from_labels, from_operators

__all__ = ["from_labels", "from_operators"]
