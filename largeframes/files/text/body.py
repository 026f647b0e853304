"""Reading the rows of a table whose layout is known.

Arrow's reader takes the plain cases. Otherwise its string functions do most of the work, and only
odd lines and cells go to `Dialect`.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from largeframes.files.text.cells import Dialect
from largeframes.files.text.layout import NUMBER, TEXT, TIME, Layout, MisreadError, is_blank
from largeframes.files.text.lines import Lines
from largeframes.files.text.times import joined, looks_like_time, time_type
from largeframes.kernels.runtime.pool import thread_count

#: So many cells are cut out at a time.
_CELLS_PER_BLOCK = 1 << 21

#: A remark in place of a reading, such as "off" or "<0.1". A misread number has no such mark.
_WORDS = r"^[<>]|[^\PLeE]"

_SUMMARY = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average)s?:?", re.IGNORECASE)

_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_BLANKS = " \t\r\n\x1a"


class Body(NamedTuple):
    layout: Layout
    rows: np.ndarray  #: the index of each row's line
    numeric: list[int]  #: the columns that `values` has
    values: np.ndarray
    times: dict[int, pa.ChunkedArray]
    notes: list[str]
    words: dict[int, np.ndarray]  #: for each numeric column, the rows that hold text instead


def read_body(lines: Lines, layout: Layout, end: int) -> Body:
    """Read the rows up to the line `end`."""
    rows, notes = _rows(lines, layout, end)
    body = read_rows(lines, layout, rows)
    return body._replace(notes=notes + body.notes)


def read_rows(lines: Lines, layout: Layout, rows: np.ndarray) -> Body:
    """Read the lines with these indices."""
    notes = []
    numeric = [column for column, kind in enumerate(layout.kinds) if kind == NUMBER]
    values = np.empty((len(rows), len(numeric)))
    timed = [column for column, kind in enumerate(layout.kinds) if kind == TIME]
    times: dict[int, list[pa.Array]] = {column: [] for column in timed}
    words = dict.fromkeys(numeric, np.empty(0, np.int64))
    for first in range(0, len(rows), step := max(_CELLS_PER_BLOCK // len(layout.kinds), 4096)):
        chosen = rows[first : first + step]
        block = _plain_block(lines, chosen, layout) or _odd_block(lines, chosen, layout, first)
        words |= {n: np.append(words[n], first + bad) for n, bad in block.words.items()}
        dtype = np.result_type(values, *{each.dtype for each in block.numbers})
        values = values.astype(dtype, copy=False)
        for place, column in enumerate(block.numbers):
            values[first : first + step, place] = column
        for parts, cells in zip(times.values(), block.times, strict=True):
            parts.append(cells)
    if count := sum(map(len, words.values())):
        line = rows[min(each[0] for each in words.values() if len(each))] + 1
        notes.append(
            f"left {count} cells of text among numbers unused, from line {line} (--missing WORD "
            "makes gaps of them)"
        )
    stamps = {column: joined(parts) for column, parts in times.items()}
    return Body(layout, rows, numeric, values, stamps, notes, words)


class _Block(NamedTuple):
    numbers: list[np.ndarray]
    times: list[pa.Array]
    words: dict[int, np.ndarray]


def _plain_block(lines: Lines, rows: np.ndarray, layout: Layout) -> _Block | None:
    kinds, types = layout.kinds, {NUMBER: pa.float64(), TIME: pa.large_string()}
    if kinds.count(TIME) == 1:
        types[TIME] = time_type(layout.dialect.split(lines[layout.start])[kinds.index(TIME)])
    wanted = [types.get(kind) for kind in kinds]
    table = _read_plainly(lines.span(rows), layout.dialect, wanted)
    if table is None or table.num_rows != len(rows):
        return None
    numbers = [each.to_numpy() for each in table.columns if each.type == pa.float64()]
    times = [each.combine_chunks() for each in table.columns if each.type != pa.float64()]
    return _Block(numbers, times, {})


def _odd_block(lines: Lines, rows: np.ndarray, layout: Layout, done: int) -> _Block:
    cells, kinds = _cells(lines, rows, layout, done), list(enumerate(layout.kinds))
    found = {n: _numbers(cells[n], layout.dialect) for n, kind in kinds if kind == NUMBER}
    odd = {column: bad for column, (_, bad) in found.items() if len(bad)}
    _refuse_typos(odd, cells, rows, layout, done)
    times = [cells[n] for n, kind in kinds if kind == TIME]
    return _Block([each for each, _ in found.values()], times, odd)


def _refuse_typos(
    odd: dict[int, np.ndarray], cells: list[pa.Array], rows: np.ndarray, layout: Layout, done: int
) -> None:
    """Refuse the `odd` cells that are no numbers, unless they are words in a named series."""
    typos = []
    for column, bad in odd.items():
        if layout.has_series:
            bad = bad[~np.asarray(pc.match_substring_regex(cells[column].take(bad), _WORDS))]
        typos += [(int(row), column) for row in bad[:1]]
    if typos:
        row, column = min(typos)
        text = cells[column][row].as_py()[:40]
        message = f"line {rows[row] + 1}, column {column + 1}: {text!r} is not a number"
        if layout.has_footer and text.isalpha():
            message += f"; if it marks a gap, give --missing {text}"
        good = (done + row + 1) * layout.kinds.count(NUMBER) - sum(at == row for at, _ in typos)
        raise MisreadError(layout.start, good, message)


def column_cells(lines: Lines, body: Body, column: int) -> pa.ChunkedArray:
    """Return the text of a column's cells."""
    blocks = 1 + len(body.rows) * len(body.layout.kinds) // _CELLS_PER_BLOCK
    parts = np.array_split(body.rows, blocks)
    return pa.chunked_array([_cells(lines, rows, body.layout, 0)[column] for rows in parts])


def _cells(lines: Lines, rows: np.ndarray, layout: Layout, done: int) -> list[pa.Array]:
    """Return the cells of each column, without blanks and quotes around them."""
    texts, dialect, width = lines.array.take(rows), layout.dialect, len(layout.kinds)
    if dialect.delimiter == "\n":
        return [pc.ascii_trim(texts, _BLANKS + '"')]
    if dialect.delimiter == " ":
        cells = pc.ascii_split_whitespace(pc.ascii_trim(texts, _BLANKS))
    else:
        cells = pc.split_pattern(texts, dialect.delimiter)
    if pc.any(pc.match_substring(texts, '"')).as_py():
        cells = _with_quotes_honoured(cells, texts, dialect)
    widths = np.asarray(pc.list_value_length(cells))
    if len(ragged := np.flatnonzero(widths != width)):
        row, found = int(ragged[0]), int(widths[ragged[0]])
        message = f"line {rows[row] + 1} has {found} values, "
        message += f"but line {layout.start + 1} has {width}"
        raise MisreadError(layout.start, (done + row) * width + found, message)
    return [pc.ascii_trim(pc.list_element(cells, column), _BLANKS + '"') for column in range(width)]


def _rows(lines: Lines, layout: Layout, end: int) -> tuple[np.ndarray, list[str]]:
    """Return the lines that are rows, and notes on the others."""
    comments, blanks = (each[each < end] for each in lines.comments_and_blanks(layout.start))
    is_row = np.ones(end, bool)
    is_row[: layout.start] = is_row[comments] = False
    last, summaries = end, 0
    while last > layout.start + 1 and not (is_row[last - 1] and _is_data(lines[last - 1], layout)):
        last -= 1
        summaries += bool(is_row[last]) and not is_blank(lines[last], layout.dialect)
    trailing, blanks = np.count_nonzero(is_row[last:]) - summaries, blanks[blanks < last]
    is_row[last:] = False
    single = len(layout.kinds) == 1  # where an empty line is how an empty cell looks
    if single and len(blanks) > 1 and np.array_equal(blanks, np.flatnonzero(is_row)[1::2]):
        message = "every other line is empty; remove them, or write NaN for gaps"
        raise MisreadError(layout.start, last - layout.start, message)
    is_row[blanks] = single
    leading = sum(is_blank(lines[n], layout.dialect) for n in range(layout.start))
    notes = []
    if len(blanks):
        notes.append(f"{'took as gaps' if single else 'skipped'} {len(blanks)} empty lines")
    if outer := leading + trailing:
        notes.append(f"skipped {outer} empty lines at the start or end (write NaN for a gap there)")
    if summaries:
        notes.append(f"left {summaries} lines of totals or words at the end as they are")
    if len(comments):
        example = f"line {comments[0] + 1}: {lines[comments[0]][:40]!r}"
        notes.append(f"took {len(comments)} lines among the rows for comments, from {example}")
    return np.flatnonzero(is_row).astype(np.int32 if end < 2**31 else np.int64), notes


def _is_data(line: str, layout: Layout) -> bool:
    """Return whether one of the last lines is not empty, a row of totals, or part of a legend."""
    dialect, kinds = layout.dialect, layout.kinds
    if is_blank(line, dialect):
        return False
    first, *others = dialect.split(line)
    if layout.has_series and _SUMMARY.fullmatch(first.strip()):
        return False
    if not layout.has_footer or dialect.is_number(first) or looks_like_time(first):
        return True
    if first.lstrip('" ')[:1].isdigit():
        return True
    if len(others) + 1 != len(kinds):  # one that begins as the rows do was cut short
        return kinds[0] == TEXT and any(map(dialect.is_number, others))
    return len(kinds) == 1 or kinds[0] == TEXT or any(map(dialect.is_number, filter(None, others)))


def _read_plainly(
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


def _with_quotes_honoured(rows: pa.Array, lines: pa.Array, dialect: Dialect) -> pa.Array:
    """Split anew the lines in which a quoted cell was cut in two."""
    cut = np.asarray(pc.count_substring(rows.flatten(), '"')) % 2 == 1
    odd = np.unique(np.asarray(pc.list_parent_indices(rows))[cut])
    cells = [dialect.split(line.rstrip("\r\n\x1a")) for line in lines.take(odd).to_pylist()]
    again = pa.array(cells, rows.type)
    order = np.arange(len(rows))
    order[odd] = len(rows) + np.arange(len(odd))
    return pa.concat_arrays([rows, again]).take(order)


def _numbers(cells: pa.Array, dialect: Dialect) -> tuple[np.ndarray, np.ndarray]:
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
