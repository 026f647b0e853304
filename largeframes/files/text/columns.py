"""Cutting many lines into columns, and turning those into numbers.

Arrow's reader takes the plain cases. Otherwise its string functions do most of the work, and only
odd lines and cells go to `Dialect`.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from largeframes.files.text.cells import Dialect
from largeframes.kernels.runtime.pool import thread_count

_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_BLANKS = " \t\r\n\x1a"


class RaggedError(ValueError):
    def __init__(self, row: int, width: int) -> None:
        self.row, self.width = row, width


def read_plainly(
    text: pa.Buffer, dialect: Dialect, types: list[pa.DataType | None]
) -> pa.Table | None:
    """Return the columns that have `types`, named by their numbers; or None if any cell is odd."""
    if dialect.delimiter == " " and len(types) > 1:
        return None
    names = [str(column) for column in range(len(types))]
    wanted = {name: kind for name, kind in zip(names, types, strict=True) if kind is not None}
    delimiter = "\x01" if dialect.delimiter in " \n" else dialect.delimiter  # which no text has
    try:
        return pyarrow.csv.read_csv(
            text,
            pyarrow.csv.ReadOptions(column_names=names, use_threads=thread_count() > 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=wanted,
                include_columns=list(wanted),
                null_values=["", "NA", "N/A", "#N/A"],
                decimal_point=dialect.decimal,
            ),
        )
    except ValueError:
        return None


def split(lines: pa.Array, dialect: Dialect, width: int) -> list[pa.Array]:
    """Return the cells of each column, without blanks and quotes around them."""
    if dialect.delimiter == "\n":
        return [pc.ascii_trim(lines, _BLANKS + '"')]
    if dialect.delimiter == " ":
        rows = pc.ascii_split_whitespace(pc.ascii_trim(lines, _BLANKS))
    else:
        rows = pc.split_pattern(lines, dialect.delimiter)
    if pc.any(pc.match_substring(lines, '"')).as_py():
        rows = _with_quotes_honoured(rows, lines, dialect.split)
    widths = np.asarray(pc.list_value_length(rows))
    if len(ragged := np.flatnonzero(widths != width)):
        raise RaggedError(int(ragged[0]), int(widths[ragged[0]]))
    return [pc.ascii_trim(pc.list_element(rows, column), _BLANKS + '"') for column in range(width)]


def _with_quotes_honoured(
    rows: pa.Array, lines: pa.Array, exactly: Callable[[str], list[str]]
) -> pa.Array:
    """Split anew the lines in which a quoted cell was cut in two."""
    cut = np.asarray(pc.count_substring(rows.flatten(), '"')) % 2 == 1
    odd = np.unique(np.asarray(pc.list_parent_indices(rows))[cut])
    cells = [exactly(line.rstrip("\r\n\x1a")) for line in lines.take(odd).to_pylist()]
    again = pa.array(cells, rows.type)
    order = np.arange(len(rows))
    order[odd] = len(rows) + np.arange(len(odd))
    return pa.concat_arrays([rows, again]).take(order)


def numbers(cells: pa.Array, dialect: Dialect) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, with NaN for gaps, and the rows of any cells that are not numbers."""
    usable = pc.greater(pc.binary_length(cells), 0)
    pointed = cells
    if dialect.decimal == ",":
        usable = pc.and_not(usable, pc.match_substring(cells, "."))
        pointed = pc.replace_substring(cells, ",", ".")
    try:
        values = _floats(pointed, usable)
    except pa.ArrowInvalid:
        usable = pc.and_(usable, pc.match_substring_regex(pointed, _PLAIN_NUMBER))
        values = _floats(pointed, usable)
    odd = np.flatnonzero(~np.asarray(usable))
    spellings = cells.take(odd).dictionary_encode()
    texts, which = spellings.dictionary.to_pylist(), np.asarray(spellings.indices)
    known = np.array([dialect.is_number(text) for text in texts], bool)
    parsed = [dialect.number(t) if k else np.nan for t, k in zip(texts, known, strict=True)]
    meanings = np.array(parsed)
    values = values.astype(np.result_type(values, meanings))
    values[odd] = meanings[which]
    return values, odd[~known[which]]


def _floats(cells: pa.Array, usable: pa.Array) -> np.ndarray:
    chosen = cells if usable.true_count == len(cells) else cells.filter(usable)
    values = np.empty(len(cells))
    values[np.asarray(usable)] = pc.cast(chosen, pa.float64())
    return values
