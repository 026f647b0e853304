"""Writing text: the file that was read with only its mended cells changed, or a new table."""

import cmath
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from largeframes.files.base import Output, require_axes
from largeframes.files.text.body import Body
from largeframes.files.text.encoding import Encoding
from largeframes.files.text.layout import NUMBER
from largeframes.files.text.lines import Lines

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}

#: A mended value is written to this many digits of its column's range.
_DIGITS = 10

_AROUND = re.compile(r'(\s*"?)(.*?)("?\s*)', re.DOTALL)


class Details(NamedTuple):
    lines: Lines
    encoding: Encoding
    body: Body


def check(output: Output) -> None:
    require_axes(output, 2)


def _spelt(value: complex) -> str:
    """Python prints the shortest digits that read back as the same number."""
    return str(value).strip("()")


def write(path: Path, output: Output) -> list[str]:
    delimiter = _DELIMITERS[path.suffix]
    with path.open("w", encoding="ascii", newline="") as stream:
        for row in output.values.reshape(len(output.values), -1):
            stream.write(delimiter.join(map(_spelt, row.tolist())) + "\n")
    return []


def rewrite(path: Path, output: Output) -> list[str]:
    source, mended = output.restoration()
    details: Details = source.details
    values, mended = (each.reshape(details.body.values.shape) for each in (output.values, mended))
    mended = mended.copy()
    for place, column in enumerate(details.body.numeric):  # text stays the same text
        mended[details.body.words[column], place] = False
    if path.suffix != source.path.suffix.lower():
        return _convert(path, details, np.where(mended, values, details.body.values))
    with path.open("wb") as stream:
        stream.write(details.encoding.mark)
        stream.writelines(map(details.encoding.encode, _patched(details, values, mended)))
    return []


def _mended_cells(values: np.ndarray, mended: np.ndarray) -> Iterator[tuple[int, dict[int, str]]]:
    """Yield each row that has mended values, with their texts by their places in `values`."""
    with np.errstate(invalid="ignore"):
        spans = np.fmax.reduce(np.abs(values - values[:1]), where=np.isfinite(values), initial=0)
    sizes = np.where(spans > 0, spans, np.abs(values[0]))
    decimals = [
        _DIGITS - math.ceil(math.log10(size)) if 0 < size < math.inf else 0 for size in sizes
    ]
    for row in np.flatnonzero(mended.any(axis=1)).tolist():
        cells = zip(values[row].tolist(), mended[row].tolist(), decimals, strict=True)
        texts = {
            place: _spelt(value if isinstance(value, complex) else round(value, digits))
            for place, (value, is_mended, digits) in enumerate(cells)
            if is_mended
        }
        yield row, texts


def _patched(details: Details, values: np.ndarray, mended: np.ndarray) -> Iterator[bytes]:
    lines, body, done = details.lines, details.body, 0
    dialect = body.layout.dialect
    for row, texts in _mended_cells(values, mended):
        index = body.rows[row]
        line = lines.raw(index)
        spans = dialect.spans(line.rstrip("\r\n\x1a")) or [(0, 0)]
        for place, text in reversed(texts.items()):
            start, end = spans[body.numeric[place]]
            cell = _in_place_of(
                line[start:end], text.replace(".", dialect.decimal), dialect.delimiter
            )
            line = line[:start] + cell + line[end:]
        yield lines.content[done : lines.starts[index]] + line.encode()
        done = lines.starts[index + 1]
    yield lines.content[done:]


def _in_place_of(cell: str, text: str, delimiter: str) -> str:
    """Return `text` with the blanks and quotes that were around `cell`."""
    before, _, after = match.groups() if (match := _AROUND.fullmatch(cell)) else ("", "", "")
    return f'"{text}"' if delimiter in text and '"' not in before else before + text + after


def _convert(path: Path, details: Details, values: np.ndarray) -> list[str]:
    """Write the table with the delimiter that the extension names, decimal points and UTF-8."""
    lines, body = details.lines, details.body
    layout = body.layout
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter=_DELIMITERS[path.suffix], lineterminator="\n")
        shown = [n for n, kind in enumerate(layout.kinds) if kind != NUMBER or n in body.numeric]
        if layout.names:
            writer.writerow(layout.names[column] for column in shown)
        for index, numbers in zip(body.rows, values, strict=True):
            cells = layout.dialect.split(lines[index]) or [""]
            for column, number in zip(body.numeric, numbers.tolist(), strict=True):
                cells[column] = cells[column] if cmath.isnan(number) else _spelt(number)
            writer.writerow(cells[column] for column in shown)
    others = len(lines) - len(body.rows) - bool(layout.names)
    lost = f"; did not keep {others} other lines" * bool(others)
    return [f"wrote every number anew, as the extension differs{lost}"]
