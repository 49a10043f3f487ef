"""labtomo's pytest plugin. It imports nothing heavy until a test asks for a table."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from labtomo.mock_hardware import SimulatedTable

pytest.register_assert_rewrite(
    "labtomo.testing.axes", "labtomo.testing.counters", "labtomo.testing.devices"
)


@pytest.fixture
def simulated_table() -> Iterator[Callable[..., "SimulatedTable"]]:
    """Makes a `SimulatedTable` from the same arguments, and closes it after the test."""
    from labtomo.mock_hardware import SimulatedTable

    with ExitStack() as tables:

        def make(*arguments: Any, **options: Any) -> SimulatedTable:
            table = SimulatedTable(*arguments, **options)
            tables.callback(table.close)
            return table

        yield make
