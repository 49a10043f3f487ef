"""Tables that do not have one whole setting in each row: blocks, short columns and repeats."""

from dataclasses import replace
from itertools import pairwise

from labtomo.formats.tables.cells import is_dark, is_number, repeats
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.roles import ANGLES, COUNTED
from labtomo.formats.tables.sheet import check_table_size
from labtomo.formats.tables.table import Table, mostly

_KEYS = ("label", "input", "outcome", *ANGLES)


def without_foreign_rows(table: Table, unused: list[Column]) -> Table:
    """Leave out the last rows if only a longer column beside the chosen counts fills them."""
    counts = table.of("counts")
    beside = [column for column in unused if mostly(column, is_number)]
    end = height = len(table.columns[0].cells)
    while counts and end > 1 and not any(column.cells[end - 1] for column in counts):
        if not any(column.cells[end - 1] for column in beside):
            break
        end -= 1
    if end == height:
        return table
    table.warnings.append(
        f"The counts in {counts[0].title} end at row {counts[0].rows[end - 1]}, so the rows "
        "below it were left out."
    )
    return table.only(list(range(end)))


def with_blocks_filled(table: Table) -> Table:
    """Repeat a label or an angle that is written once for a block of rows, or in a merged cell."""
    keys = table.of(*_KEYS)
    filled = {id(column): _filled_down(column, keys) for column in keys if "" in column.cells}
    if blocks := [column for column in keys if filled.get(id(column))]:
        table.warnings.append(
            f"Each blank in {' and '.join(column.title for column in blocks)} was taken to repeat "
            "the cell above it."
        )
    columns = [replace(c, cells=filled.get(id(c)) or c.cells) for c in table.columns]
    return replace(table, columns=columns)


def with_repeats_apart(table: Table) -> Table:
    """Give each of the repeats in a cell, such as `211;201;247`, a row of its own."""
    numeric = table.of(*COUNTED, "time")
    several = [column for column in numeric if any(map(repeats, column.cells))]
    if not several:
        return table
    parts = {id(column): [repeats(cell) or [cell] for cell in column.cells] for column in several}
    sizes = list(map(len, parts[id(several[0])]))
    for column in numeric:
        own = list(map(len, parts[id(column)])) if id(column) in parts else [1] * len(sizes)
        # One time may hold for each repeat, but one count beside several is a sum or a mean.
        if own != sizes and (id(column) in parts or column.kind != "time"):
            index = next(n for n, size in enumerate(sizes) if own[n] != size)
            cause = (
                f"{several[0].title} has {sizes[index]} repeats in this row, but this cell has "
                f'{own[index]}. Give as many, or leave a column out with --columns "ignore=NAME".'
            )
            raise table.error(column, index, cause)
    check_table_size(sum(sizes), 0, sum(sizes) * len(table.columns), table.source)
    table.warnings.append(
        f"The numbers in each cell of {several[0].title} were taken for repeats of that setting, "
        "each counted for the time of its row."
    )
    rows = [row for row, size in enumerate(sizes) for _ in range(size)]
    columns = [
        replace(column.only(rows), cells=[cell for row in parts[id(column)] for cell in row])
        if id(column) in parts
        else column.only(rows)
        for column in table.columns
    ]
    return replace(table, columns=columns)


def _filled_down(column: Column, keys: list[Column]) -> list[str] | None:
    """None unless every blank lies in a block; a single forgotten label must not pass for one."""
    rows = list(zip(*(key.cells for key in keys), strict=True))
    lit = [n for n, row in enumerate(rows) if not any(map(is_dark, row))]
    starts = [n for n in lit if column.cells[n]]
    if len(starts) < 2 or starts[0] != lit[0] or len(starts) == len(lit):
        return None
    blocks: list[list[int]] = []
    for row in lit:
        if column.cells[row]:
            blocks.append([])
        blocks[-1].append(row)
    is_regular = len(set(map(len, blocks))) == 1
    others = [key for key in keys if key is not column]
    is_told_apart = 2 * len(starts) <= len(lit) and all(
        len({tuple(key.cells[row] for key in others) for row in block}) == len(block)
        for block in blocks
    )
    is_written_once = all(column.cells[a] != column.cells[b] for a, b in pairwise(starts))
    is_unbroken = all(block[-1] - block[0] < len(block) for block in blocks)
    if not (is_written_once and is_unbroken and (is_regular or is_told_apart)):
        return None
    above = {row: column.cells[block[0]] for block in blocks for row in block}
    return [above.get(row, cell) for row, cell in enumerate(column.cells)]
