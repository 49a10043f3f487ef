"""Estimators: each takes a data set and returns an estimate."""
