"""The results kept in a run folder, each with its options and never overwritten."""

import json
import time
import uuid
from pathlib import Path

from labtomo._version import __version__
from labtomo.formats.output import sync
from labtomo.inference.result import Estimate
from labtomo.store.disk import patiently, sync_folder

ANALYSES = "analyses"


def save_analysis(run: Path, estimate: Estimate) -> Path:
    """Add a result to the run's `analyses`, whole or not at all."""
    folder = run / ANALYSES
    folder.mkdir(exist_ok=True)
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    path = folder / f"{moment}-{estimate.method}-{uuid.uuid4().hex[:8]}.json"
    record = estimate.data.origin.record
    stored = estimate.to_dict() | {"labtomo": __version__, "overrides": record.get("overrides", {})}
    draft = path.with_suffix(".partial")
    with draft.open("x", encoding="utf-8") as file:
        json.dump(stored, file, indent=1, allow_nan=False)
        sync(file)
    patiently(lambda: draft.rename(path))
    sync_folder(folder)
    return path
