"""Optimisers. They know nothing of experiments."""
