"""Keeping the usual test command short."""

import pytest


def slow_but(cases, *quick):
    """The cases for `parametrize`, with all but the `quick` ones marked as slow."""
    cases = list(cases)
    assert all(case in cases for case in quick)
    return [
        case
        if case in quick
        else pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow)
        for case in cases
    ]
