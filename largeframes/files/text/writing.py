"""Writing text: the file that was read with only its mended cells changed, or a new table."""

import cmath
import gc
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from largeframes.files.base import Loaded, Output, require_axes
from largeframes.files.text.body import Body, read_rows
from largeframes.files.text.cells import Dialect
from largeframes.files.text.encoding import Encoding, decode
from largeframes.files.text.layout import NUMBER, TEXT, Layout
from largeframes.files.text.lines import Lines

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}

#: A mended value is written to this many digits of its column's range.
_DIGITS = 10

_INTEGER = re.compile(r"\s*[-+]?\d+\s*")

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
    decimals = [_DIGITS - math.ceil(math.log10(n)) if 0 < n < math.inf else 0 for n in sizes]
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
            number = text.replace(".", dialect.decimal)
            cell = _in_place_of(line[start:end], number, dialect.delimiter)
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
    layout, shown, delimiter = body.layout, _shown(body), _DELIMITERS[path.suffix]
    with path.open("w", encoding="utf-8", newline="") as stream:
        if layout.names:
            stream.write(_joined([layout.names[column] for column in shown], delimiter))
        for index, numbers in zip(body.rows, values, strict=True):
            cells = layout.dialect.split(lines[index]) or [""]
            for column, number in zip(body.numeric, numbers.tolist(), strict=True):
                cells[column] = _converted(cells[column], number)
            stream.write(_joined([cells[column] for column in shown], delimiter))
    others = len(lines) - len(body.rows) - bool(layout.names)
    lost = f"; did not keep {others} other lines" if others else ""
    return [f"wrote every number anew, as the extension differs{lost}"]


def _shown(body: Body) -> list[int]:
    return [n for n, kind in enumerate(body.layout.kinds) if kind != NUMBER or n in body.numeric]


def _converted(cell: str, number: complex) -> str:
    """An integer can have more digits than a float."""
    is_long = abs(number) >= 2**53 and _INTEGER.fullmatch(cell) and float(cell) == number
    return cell.strip() if is_long or cmath.isnan(number) else _spelt(number)


def _joined(cells: list[str], delimiter: str) -> str:
    """Return a line. Between blanks, or alone, an empty cell needs quotes to be seen."""
    marks = delimiter + '"\r\n' + ("\t" if delimiter == " " else "")
    shows_empty = delimiter != " " and len(cells) > 1

    def quoted(cell: str) -> str:
        is_plain = (cell or shows_empty) and not any(mark in cell for mark in marks)
        return cell if is_plain else '"' + cell.replace('"', '""') + '"'

    return delimiter.join(map(quoted, cells)) + "\n"


def read_back(path: Path, output: Output) -> Loaded:
    """Read the cells where they were written, as a mended table may suggest another layout.

    This drops the source's text, which is no longer needed, to make room for the new one.
    """
    source, dialect = output.source, Dialect(_DELIMITERS.get(path.suffix, ","), ".")
    if source is None or not isinstance(source.details, Details):
        kinds = [NUMBER] * (output.values.size // len(output.values))
        layout, rows = Layout(dialect, 0, kinds, [], [], False), np.arange(len(output.values))
        return Loaded(path, values=_numbers(path, layout, rows, len(rows)))
    body, count, source.details = source.details.body, len(source.details.lines), None
    gc.collect()  # the errors of dialects that did not fit still refer to it
    kinds = [NUMBER if n in body.numeric else TEXT for n in range(len(body.layout.kinds))]
    layout, rows = body.layout._replace(kinds=kinds), body.rows
    if path.suffix != source.path.suffix.lower():
        kinds, start = [kinds[column] for column in _shown(body)], int(bool(layout.names))
        written = replace(dialect, gaps=layout.dialect.gaps)
        layout = layout._replace(dialect=written, start=start, kinds=kinds)
        rows, count = start + np.arange(len(rows)), start + len(rows)
    return Loaded(path, values=_numbers(path, layout, rows, count))


def _numbers(path: Path, layout: Layout, rows: np.ndarray, count: int) -> np.ndarray:
    lines = Lines(decode(path.read_bytes())[0])
    if len(lines) != count:
        raise ValueError(f"it has {len(lines):,} of its {count:,} lines")
    return read_rows(lines, layout, rows).values
