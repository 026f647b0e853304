"""A text file as an array, without the labels around it.

It is written as the file that was read with only its mended cells changed, or as a new table.
"""

import cmath
import gc
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from largeframes.files.base import Loaded, Output, ReadOptions, require_matrix
from largeframes.files.limits import require_room
from largeframes.files.text.body import Body, read_rows
from largeframes.files.text.cells import Dialect
from largeframes.files.text.dialects import read_table
from largeframes.files.text.encoding import Encoding, decode
from largeframes.files.text.layout import NUMBER, TEXT, Layout
from largeframes.files.text.lines import Lines
from largeframes.files.text.roles import describe_series

check = require_matrix

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}

#: A mended value is written to this many digits of its column's range.
_DIGITS = 10

_INTEGER = re.compile(r"\s*[-+]?\d+\s*")

_AROUND = re.compile(r'(\s*"?)(.*?)("?\s*)', re.DOTALL)


class _Details(NamedTuple):
    lines: Lines
    encoding: Encoding
    body: Body


def read(file: Loaded, options: ReadOptions) -> None:
    require_room((file.path.stat().st_size,), 6)
    content, encoding = decode(file.path.read_bytes())
    lines = Lines(content)
    body = _without_labels(read_table(lines, options), lines, options)
    layout = body.layout
    file.values = body.values[:, 0] if len(body.numeric) == 1 else body.values
    if not (options.series and layout.names):
        headings = [line.strip()[:40] for _, line in layout.headings[:3]]
        file.notes += [f"skipped the heading {heading!r}" for heading in headings]
    file.notes += body.notes
    if options.series:
        describe_series(file, body, lines, options)
    file.metadata += ["the headings"] if layout.headings or layout.names else []
    file.metadata += ["the other columns"] if len(body.numeric) < len(layout.kinds) else []
    file.details = _Details(lines, encoding, body._replace(times={}))
    del body
    pa.default_memory_pool().release_unused()


def _without_labels(body: Body, lines: Lines, options: ReadOptions) -> Body:
    """Deal with what pandas, R and spreadsheets write beside the data."""
    layout, values = body.layout, body.values
    first, names = layout.dialect.split(lines[layout.start]), layout.names
    if options.skip_rows is None and not layout.headings:
        _refuse_column_numbers(first, values, layout.start + 1)
    last = len(layout.kinds) - 1
    is_blank = body.numeric[-1] == last > 0 and not first[-1].strip()
    is_empty = is_blank and np.isnan(values[:, -1]).all()
    if is_empty and not (names and names[-1]) and len(body.numeric) > 1:
        body = _without(body, -1, "ignored the delimiter that ends every line")
    titles = layout.headings and (names or layout.dialect.split(layout.headings[-1][1]))
    unnamed = titles and not titles[0].strip()
    if unnamed and body.numeric[0] == 0 and len(body.numeric) > 1 and _counts_rows(values[:, 0]):
        body = _without(body, 0, "skipped the unnamed column of row numbers")
    return body


def _without(body: Body, place: int, note: str) -> Body:
    kept = slice(1, None) if place == 0 else slice(-1)
    notes = [*body.notes, note]
    return body._replace(numeric=body.numeric[kept], values=body.values[:, kept], notes=notes)


def _counts_rows(labels: np.ndarray) -> bool:
    return len(labels) > 1 and labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _refuse_column_numbers(cells: list[str], values: np.ndarray, number: int) -> None:
    labels = [cell.strip() for cell in cells[not cells[0].strip() :]]
    if len(labels) > 1 and labels == [str(column) for column in range(len(labels))]:
        rest = values[1:][np.isfinite(values[1:])]
        if (rest != np.round(rest)).any():
            raise ValueError(
                f"line {number} could be column numbers or data; "
                f"give --skip-rows {number} or {number - 1}"
            )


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
    details: _Details = source.details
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


def _patched(details: _Details, values: np.ndarray, mended: np.ndarray) -> Iterator[bytes]:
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


def _convert(path: Path, details: _Details, values: np.ndarray) -> list[str]:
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
    if source is None or not isinstance(source.details, _Details):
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
