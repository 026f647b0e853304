"""Working out from a file's first lines how its table is laid out, under each plausible dialect."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from largeframes.files.base import ReadOptions
from largeframes.files.text.cells import Dialect
from largeframes.files.text.lines import Line
from largeframes.files.text.times import looks_like_time

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": "\n"}

#: A heading has a word in it, or a cell that begins with a letter.
_WORD = re.compile(r"[^\W\d_]{3}|^\W*[^\W\d_]")

#: One word and a decimal number is more likely bad data than a heading.
_SLIP = re.compile(r"^[^\W\d]+ ?-?\d+[.,]\d+$")

#: Under a heading, a code such as 007 is no quantity.
_CODE = re.compile(r"0\d+")

NUMBER, TIME, TEXT = "number", "time", "text"


class Layout(NamedTuple):
    dialect: Dialect
    start: int  #: the index of the first line of data
    kinds: list[str]  #: of the columns
    headings: list[Line]
    names: list[str]  #: from a heading, or else from the last comment before the data
    has_series: bool  #: whether it has several named columns, and may hold more than numbers
    picked: list[int] | None = None  #: the columns that were asked for

    @property
    def rank(self) -> tuple[int, bool, int]:
        """The lowest is the likeliest: a header that fits settles what the numbers leave open."""
        return self.start, len(self.names) < 2, self.kinds.count(TEXT)


class MisreadError(ValueError):
    """This dialect cannot read the file; the one that read most numbers is the one to report."""

    def __init__(self, start: int, progress: int, message: str) -> None:
        super().__init__(message)
        self.start, self.progress = start, progress


def dialects(lines: list[Line], options: ReadOptions, has_commas: bool) -> list[Dialect]:
    """Return the plausible ones, given the first lines and whether the whole file has commas."""
    text = "\n".join(line for _, line in lines)
    if options.delimiter is None:
        delimiters = [mark for mark in "\t;|," if mark in text]
        # Blanks would swallow the empty cells of a tab-separated file.
        rows = [line for _, line in lines[-50:] if re.search(r"\d", line)]
        tabs = {line.count("\t") for line in rows if "\t" in line or not _WORD.search(line)}
        if "\t" not in text or len(tabs) != 1 or re.search(r"(^|\s)[-+.\d]*\d +[-+.\d]", text):
            delimiters += [" ", "\n"]
    else:
        delimiters = [_DELIMITER_NAMES.get(options.delimiter, options.delimiter)]
        if len(delimiters[0]) != 1:
            raise ValueError("--delimiter must be one character, 'tab', 'space' or 'none'")
    # A point is a decimal point, unless commas or semicolons hint at the other convention.
    continental = bool(re.search(r"\d,\d", text)) or ";" in delimiters
    continental |= has_commas and "," not in text
    decimals = [options.decimal] if options.decimal else [".", ","] if continental else ["."]
    found = [Dialect(a, b) for a in delimiters for b in decimals if a != b or '"' in text]
    if not found:
        raise ValueError("--delimiter and --decimal must differ")
    return found


def digits_understood(lines: list[Line], dialect: Dialect) -> int:
    """Return how many digits fall in cells that are numbers or times."""
    cells = (cell for _, line in lines for cell in dialect.split(line))
    known = (cell for cell in cells if dialect.is_number(cell) or looks_like_time(cell))
    return sum(sum(map(str.isdigit, cell)) for cell in known)


def find_layout(
    lines: list[Line],
    comments: list[Line],
    dialect: Dialect,
    options: ReadOptions,
    allows_text: bool,
) -> Layout:
    """Return the layout of `lines`, which are no comments."""
    rows = [dialect.split(line) for _, line in lines]
    kinds = _kinds(rows, dialect, allows_text) if options.series else []
    first = _first_row(lines, rows, kinds, dialect) if options.skip_rows is None else 0
    if all(is_blank(line, dialect) for _, line in lines[first:]):
        raise MisreadError(0, 0, "it holds no numbers")
    headings = [line for line in lines[:first] if not is_blank(line[1].replace('"', ""), dialect)]
    if len(kinds) != len(rows[first]):
        kinds = [NUMBER] * len(rows[first])
    before = [
        (number, line.lstrip("#%/ ")) for number, line in comments if number < lines[first][0]
    ]
    names = _header(headings or before[-1:], lines[first][1], dialect)
    return Layout(
        dialect, lines[first][0] - 1, kinds, headings, names, options.series and len(names) > 1
    )


def is_blank(line: str, dialect: Dialect) -> bool:
    return not line.replace(dialect.delimiter, "").strip()


def _kind(cell: str, dialect: Dialect) -> str | None:
    """Return None for a gap."""
    if dialect.is_number(cell):
        return None if np.isnan(dialect.number(cell)) else NUMBER
    return TIME if looks_like_time(cell) else TEXT


def _kinds(rows: list[list[str]], dialect: Dialect, allows_text: bool) -> list[str]:
    """Return what most cells of each column are, in the rows that hold some number or time."""
    found = [[_kind(cell, dialect) for cell in row] for row in rows]
    widths = Counter(len(row) for row in found if NUMBER in row)
    width = max(widths, key=widths.__getitem__, default=0)
    data = [n for n, row in enumerate(found) if len(row) == width and {NUMBER, TIME} & set(row)]
    kinds = []
    for column in range(width):
        counts = Counter(found[n][column] for n in data)
        kind = max((NUMBER, TIME, TEXT), key=counts.__getitem__)
        cells = [rows[n][column] for n in data if found[n][column]]
        is_code = any(map(_CODE.fullmatch, cells)) and all(map(str.isdigit, cells))
        if is_code and width > 1 and TEXT in found[0]:
            kind = TEXT
        kinds.append(NUMBER if kind == TEXT and not allows_text else kind)
    return kinds if NUMBER in kinds else []


def _first_row(lines: list[Line], rows: list[list[str]], kinds: list[str], dialect: Dialect) -> int:
    """Pass over titles, names and units, but not over a row of data with a slip in it."""
    first = 0
    for index, ((number, line), row) in enumerate(zip(lines, rows, strict=True)):
        pairs = list(
            zip(row, kinds if len(row) == len(kinds) else [NUMBER] * len(row), strict=True)
        )
        cells = [cell for cell, kind in pairs if cell.strip() and kind == NUMBER]
        words = [cell for cell in cells if not dialect.is_number(cell)]
        timed = [looks_like_time(cell) for cell, kind in pairs if kind == TIME and cell.strip()]
        named = any(map(_WORD.search, words)) or (bool(timed) and not any(timed))
        dashes = len(row) > 1 and {cell.strip() for cell in row} - {""} == {"-"}
        is_units = first > 0 and (bool(words) or dashes) and not re.search(r"\d", "".join(cells))
        if any(timed) or (cells and not (named or is_units)):
            break
        if not (cells or named):
            continue
        following = rows[index + 1] if index + 1 < len(rows) else []
        numbers = sum(_kind(cell, dialect) == NUMBER for cell in cells)
        like_data = _SLIP.search(line.strip()) or (
            0 < len(words) <= numbers and len(row) == len(following)
        )
        if like_data and not timed and any(map(dialect.is_number, filter(None, following))):
            message = f"line {number} has {words[0]!r} among numbers; if it is a heading, give "
            raise MisreadError(number - 1, len(cells), f"{message}--skip-rows {number}")
        first = index + 1
    while first < len(lines) and is_blank(lines[first][1], dialect):
        first += 1
    return first


def _header(headings: list[Line], data: str, dialect: Dialect) -> list[str]:
    """Return the cells of the fullest heading that has one for each column."""
    width, found = len(dialect.split(data)), []
    for heading in headings:
        names = [name.strip() for name in dialect.split(heading[1])]
        closed = len(names) == width - 1 and data.rstrip(" ").endswith(dialect.delimiter)
        if len(names) == width - 1 and (closed or data.startswith('"')):  # R names no row labels
            names = [*names, ""] if closed else ["", *names]
        # "Voltage, V" above 1,5 is one name.
        is_phrase = (
            dialect.delimiter == "," and width == 2 and ", " in heading[1] and ", " not in data
        )
        if len(names) == width and any(map(_WORD.search, names)) and not is_phrase:
            found.append(names)
    return max(found, key=lambda names: sum(map(bool, names[1:])), default=[])
