"""Optimisers. They know nothing of experiments. Eqs. D are in docs/derivations.md."""
