"""The results kept in a run folder, each with its options and never overwritten."""

import json
import time
import uuid
from pathlib import Path

from labtomo._version import __version__
from labtomo.files import write_file
from labtomo.inference.result import Estimate

ANALYSES = "analyses"


def save_analysis(run: Path, estimate: Estimate) -> Path:
    """Add a result to the run's `analyses`, whole or not at all."""
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    path = run / ANALYSES / f"{moment}-{estimate.method}-{uuid.uuid4().hex[:8]}.json"
    record = estimate.data.origin.record
    stored = estimate.to_dict() | {"labtomo": __version__, "overrides": record.get("overrides", {})}
    write_file(path, json.dumps(stored, indent=1, allow_nan=False))
    return path
