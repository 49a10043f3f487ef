from contextlib import ExitStack

import pytest
from disk import open_in_excel

from labtomo.formats.results_table import write_rows

ROWS = [{"a": 1}, {"a": 2}, {"a": 3, "b": "x"}, {"a": 4}]
WHOLE = ["a,b", "1,", "2,", "3,x", "4,"]


def lines(path):
    return path.read_text(encoding="utf-8-sig").splitlines()


def test_rows_wait_while_the_table_is_open_in_excel(tmp_path):
    table = tmp_path / "all.csv"

    def rows():
        yield ROWS[0]
        with open_in_excel(table):
            yield from ROWS[1:3]
            assert lines(table) == ["a", "1"]
        yield ROWS[3]
        assert lines(table) == WHOLE

    assert write_rows(rows(), table) == table
    assert list(tmp_path.iterdir()) == [table]


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_a_table_that_stays_open_is_finished_beside_it(tmp_path, caplog, is_interrupted):
    table = tmp_path / "all.csv"

    def rows():
        yield ROWS[0]
        held.enter_context(open_in_excel(table))
        yield from ROWS[1:]
        if is_interrupted:
            raise KeyboardInterrupt

    with ExitStack() as held:
        if is_interrupted:
            held.enter_context(pytest.raises(KeyboardInterrupt))
        assert write_rows(rows(), table) == tmp_path / "all-2.csv"
    assert lines(tmp_path / "all-2.csv") == WHOLE
    assert "all-2.csv" in caplog.text
