"""Reading MATLAB and HDF5 files in a process of their own.

Their readers are compiled libraries, which a damaged file can crash or hang. The process gets the
file's bytes and not its name, has HDF5's plugins switched off, and answers in JSON.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from labtomo.errors import InputError
from labtomo.formats.arrays.tree import Unread
from labtomo.formats.packed import damaged

LONGEST_S = 60
MOST_MEMORY_BYTES = 2 * 2**30

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_SETTINGS = {"HDF5_PLUGIN_PRELOAD": "::", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def is_hdf5(raw: bytes) -> bool:
    """The signature may follow a block of the user's, as in MATLAB's files of version 7.3."""
    return any(raw.startswith(_HDF5_MAGIC, at) for at in (0, *(2**n for n in range(9, 21))))


def is_matlab(raw: bytes) -> bool:
    return raw.startswith(b"MATLAB") and raw[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM")


def read_apart(raw: bytes, source: str) -> dict[str, Any]:
    """The file's groups and structs as mappings, and its arrays as nested lists or as `Unread`."""
    search_path = os.pathsep.join(filter(None, map(str, sys.path)))
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=raw,
            capture_output=True,
            env={**os.environ, **_SETTINGS, "PYTHONPATH": search_path},
            timeout=LONGEST_S,
        )
    except subprocess.TimeoutExpired:
        raise damaged(source, f"reading it took over {LONGEST_S} s") from None
    except OSError as error:
        raise InputError(f"Cannot start Python to read {source}: {error}.") from None
    if done.returncode:
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise damaged(source, last_words[:200] or "it stopped the library that reads it")
    # Whatever a start-up script of this Python prints comes before the answer.
    answer = json.loads(done.stdout.rpartition(b"\n")[2])
    if "refused" in answer:
        raise InputError(f"{source} {answer['refused']}")
    return dict(_decoded(answer))


def _encoded(value: object) -> dict[str, Any]:
    if isinstance(value, Unread):
        return {"unread": value.reason}
    if isinstance(value, dict):
        return {"group": {name: _encoded(child) for name, child in value.items()}}
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return {"array": array.tolist()}


def _decoded(value: dict[str, Any]) -> Any:
    if "unread" in value:
        return Unread(value["unread"])
    if "group" in value:
        return {name: _decoded(child) for name, child in value["group"].items()}
    return (
        value["array"]
        if "array" in value
        else np.add(value["real"], np.multiply(value["imag"], 1j))
    )


def _as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _serve() -> None:
    raw = sys.stdin.buffer.read()
    if is_hdf5(raw):
        from labtomo.formats.arrays.hdf5 import read
    else:
        from labtomo.formats.arrays.matlab import read
    if sys.platform == "linux":
        import resource

        with suppress(ValueError):  # The limit is lower already.
            resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY_BYTES, MOST_MEMORY_BYTES))
    try:
        answer = _encoded(read(raw))
    except InputError as error:
        answer = {"refused": str(error)}
    sys.stdout.write("\n" + json.dumps(answer, default=_as_text))


if __name__ == "__main__":
    _serve()
