"""Reading a text file as an array, without the labels around it."""

import numpy as np
import pyarrow as pa

from largeframes.files.base import Loaded, ReadOptions
from largeframes.files.limits import require_room
from largeframes.files.text.body import Body
from largeframes.files.text.dialects import read_table
from largeframes.files.text.encoding import decode
from largeframes.files.text.lines import Lines
from largeframes.files.text.roles import describe_series
from largeframes.files.text.writing import Details, check, read_back, rewrite, write

__all__ = ["check", "read", "read_back", "rewrite", "write"]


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
    file.details = Details(lines, encoding, body._replace(times={}))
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
