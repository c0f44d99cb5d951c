"""`results.json`: one record for each row, so that rows can be measured again one by one."""

import json
from pathlib import Path
from typing import Any

from . import machine
from .lines import Outcome
from .workers import Samples

_RESULTS = Path(__file__).parents[1] / "results.json"

Record = dict[str, Any]


def record(outcome: Outcome) -> Record:
    return {
        "lines": [line._asdict() for line in outcome.lines],
        "measurements": {
            name: value._asdict() if isinstance(value, Samples) else value
            for name, value in outcome.measurements.items()
        },
        "machine": machine.describe(),
    }


def merge(name: str, new: Record) -> dict[str, Record]:
    """Store one row's record, and return all the stored ones."""
    records = json.loads(_RESULTS.read_text("utf-8")) if _RESULTS.exists() else {}
    records[name] = new
    _RESULTS.write_text(json.dumps(records, indent=1, ensure_ascii=False) + "\n", "utf-8")
    return records
