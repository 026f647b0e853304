"""Making sure that a directory is this sweep's."""

import json
import warnings
from pathlib import Path
from typing import Any

from largeframes.stores.folders import PENDING, write_json

FORMAT_KEY = "largeframes_format"
FORMAT_VERSION = 1

_FINGERPRINTS = "fingerprints"


def claim(
    path: Path, identity: dict[str, Any], prints: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Mark an empty directory as this sweep's, or check that it is. It may have a smaller grid.

    Returns the attributes that the store has, and those that it is to have.
    """
    own = {FORMAT_KEY: FORMAT_VERSION, **identity, _FINGERPRINTS: json.dumps(prints)}
    if all(entry.name == PENDING for entry in path.iterdir()):
        write_json(path, ".zattrs", own)
    try:
        stored = json.loads((path / ".zattrs").read_text())
        version = stored[FORMAT_KEY]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"store {path} holds other files; choose a new or empty directory"
        ) from None
    if version != FORMAT_VERSION:
        raise ValueError(f"store {path} has format {version}, which needs a newer largeframes")
    old_prints = json.loads(stored.get(_FINGERPRINTS, own[_FINGERPRINTS]))
    if difference := _difference(stored, identity) or _other_values(old_prints, prints):
        raise ValueError(
            f"store {path} holds a different sweep: {difference}; choose another directory"
        )
    if any(old_prints["code"].get(python, new) != new for python, new in prints["code"].items()):
        message = (
            f"the trial's code has changed since store {path} was written; its results are kept"
        )
        warnings.warn(message, stacklevel=6)
    if not (path / ".zgroup").exists():
        write_json(path, ".zgroup", {"zarr_format": 2})
    return stored, stored | own


def _difference(stored: dict[str, Any], identity: dict[str, Any]) -> str:
    for key, value in identity.items():
        if stored.get(key) != value and not (
            key == "grid" and _extends(stored.get(key, "0"), value)
        ):
            return f"its {key} is {stored.get(key)}, not {value}"
    return ""


def _extends(old_text: str, new_text: str) -> bool:
    """Return whether a grid has all the values of an older one, on the same axes."""
    old, new = json.loads(old_text), json.loads(new_text)
    if not isinstance(old, dict) or list(old) != list(new):
        return False
    return all(label in new[name] for name, labels in old.items() for label in labels)


def _other_values(old: dict[str, Any], new: dict[str, Any]) -> str:
    if old["arguments"] != new["arguments"]:
        return "its trial had other arguments bound"
    for name, digests in old["grid"].items():
        for label, digest in digests.items():
            if new["grid"].get(name, {}).get(label) != digest:
                return f"its grid had another value for {name} = {label}"
    return ""
