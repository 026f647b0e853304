"""Printing a report for people or for scripts."""

import json
import math
from typing import Any


def _finite(value: Any) -> Any:
    """Replace infinity and NaN, which JSON lacks, with null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(report: dict[str, Any], lines: list[str], as_json: bool) -> None:
    """Print `report` as JSON, or the `lines` that say the same."""
    print(json.dumps(_finite(report), indent=2) if as_json else "\n".join(lines))
