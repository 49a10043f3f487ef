"""Reading a bench file."""

from collections.abc import Mapping
from typing import Any

from labtomo.bench.spec import BENCH_FORMAT, BenchSpec
from labtomo.errors import InputError
from labtomo.formats.documents import check_format, read_toml, validate
from labtomo.formats.text import FilePath


def read_bench(path: FilePath) -> BenchSpec:
    """The bench that a TOML file describes. The file may be up to 1 MB, in any usual encoding."""
    return parse_bench(read_toml(path), str(path))


def parse_bench(mapping: Mapping[str, Any], source: str) -> BenchSpec:
    """The bench of a bench file's tables. Messages name `source` and the key at fault."""
    if not mapping:
        raise InputError(f"{source} describes nothing. `labtomo init` writes a bench file to edit.")
    check_format(mapping.get("format"), BENCH_FORMAT, source)
    return validate(BenchSpec, dict(mapping), source)
