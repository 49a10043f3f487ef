"""The table of positions that `run --dry-run` prints."""

from collections.abc import Callable, Iterator, Mapping

from labtomo.store.records import Plan

_WIDTH = 79


def position_lines(plan: Plan, units: Mapping[str, str]) -> Iterator[str]:
    """A column for each axis. Those that do not fit go into a further table below."""
    labels = _aligned(["setting", "", "", *(step.label for step in plan.steps)], str.ljust)
    lines = labels
    for axis, unit in units.items():
        element, _, device = axis.rpartition(".")
        positions = (f"{step.positions[axis]:.3f}" for step in plan.steps)
        column = _aligned([element, device, unit, *positions], str.rjust)
        if lines is not labels and len(f"{lines[0]}  {column[0]}") > _WIDTH:
            yield from (*lines, "")
            lines = labels
        lines = [f"{line}  {cell}" for line, cell in zip(lines, column, strict=True)]
    yield from lines


def _aligned(cells: list[str], justify: Callable[[str, int], str]) -> list[str]:
    width = max(map(len, cells))
    return [justify(cell, width) for cell in cells]
