"""Matrix Market. SciPy reads a number only up to its first odd character, so lines are checked."""

import io
import re
from pathlib import Path

import scipy.io

from largeframes.files.base import Loaded, Output, ReadOptions, require_matrix
from largeframes.files.limits import require_room
from largeframes.files.text.encoding import decode

check = require_matrix

_INT = rb"[-+]?\d++"
_REAL = rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|(?i:nan|inf(?:inity)?))"
_VALUES = {"pattern": [], "integer": [_INT], "unsigned-integer": [_INT], "complex": [_REAL] * 2}
_HEADER = re.compile(rb"(?:[ \t]*(?:%.*|\r*)\n)*.*\n")


def read(file: Loaded, options: ReadOptions) -> None:
    require_room((file.path.stat().st_size,), 4)
    content = decode(file.path.read_bytes())[0].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content[-1:].isspace():
        raise ValueError("it is truncated: its last line has no line ending")
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(content))
    require_room((rows + columns + 2 * entries,), 8)
    header = _HEADER.match(content)
    start = header.end() if header else 0
    body = content[start:].translate(bytes.maketrans(b"dD", b"eE"))  # Fortran's exponents
    cells = [_INT] * 2 * (layout == "coordinate") + _VALUES.get(field, [_REAL])
    line = rb"[ \t]*+(?:" + rb"[ \t]++".join(cells) + rb"[ \t]*+)?\n"
    if (good := re.match(rb"(?:" + line + rb")*+[ \t]*+", body)) and good.end() < len(body):
        number = content.count(b"\n", 0, start + good.end()) + 1
        text = content[start + good.end() :][:40].partition(b"\n")[0].decode(errors="replace")
        raise ValueError(f"line {number}, {text!r}, is not an entry of a {field} {layout} matrix")
    if layout == "array" and symmetry != "general":  # whose entries SciPy does not count
        _require_triangle(len(body.split()) // max(len(cells), 1), rows, symmetry)
    file.values = scipy.io.mmread(io.BytesIO(content[:start] + body), spmatrix=False)
    if re.search(rb"\n%.*\w", content[:start]):
        file.metadata.append("the comments")


def _require_triangle(found: int, rows: int, symmetry: str) -> None:
    side = rows - 1 if symmetry == "skew-symmetric" else rows
    if found != (wanted := side * (side + 1) // 2):
        raise ValueError(
            f"it has {found:,} entries, but a {symmetry} array of {rows:,} rows has {wanted:,}"
        )


def write(path: Path, output: Output) -> list[str]:
    with path.open("wb") as stream:  # given a name, SciPy does not report a failed write
        scipy.io.mmwrite(stream, output.values.reshape(len(output.values), -1))
    return []
