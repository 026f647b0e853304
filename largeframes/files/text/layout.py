"""Working out from a file's first lines how its table is laid out, under each plausible dialect."""

import enum
import re
from collections import Counter
from functools import partial
from itertools import groupby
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
_TYPO = re.compile(r"^[^\W\d]+ ?-?\d+[.,]\d+$")

#: Under a heading, a code such as 007 is no quantity.
_CODE = re.compile(r"0\d+")

#: The shape of a row is judged by at most so many of the last lines.
_VOTING_LINES = 100

#: The kinds of column.
NUMBER = "number"
TIME = "time"
TEXT = "text"


class Layout(NamedTuple):
    dialect: Dialect
    start: int  #: the index of the first line of data
    kinds: list[str]  #: of the columns
    headings: list[Line]
    names: list[str]  #: from a heading, or else from the last comment before the data
    has_series: bool  #: whether it has several named columns, and may hold more than numbers
    picked: list[int] | None = None  #: the columns that were asked for
    has_footer: bool = False  #: whether words may follow the rows

    @property
    def rank(self) -> tuple[int, bool, int]:
        """The lowest is the likeliest: a header that fits settles what the numbers leave open."""
        return self.start, len(self.names) < 2, self.kinds.count(TEXT)


class MisreadError(ValueError):
    """This dialect cannot read the file; the one that read most numbers is the one to report."""

    def __init__(self, start: int, progress: int, message: str, skip_rows: int = 0) -> None:
        super().__init__(message)
        self.start, self.progress = start, progress
        self.skip_rows = skip_rows  #: that the message advises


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
    # Between commas, a decimal comma needs quotes.
    is_quoted = re.search(r'"[-+ \d.]*,\d+(e[-+]?\d+)? *"', text, re.IGNORECASE) or options.decimal
    gaps = tuple(word.lower() for word in options.missing)
    allows_same = is_quoted and '"' in text
    found = [Dialect(a, b, gaps) for a in delimiters for b in decimals if a != b or allows_same]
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
    start, data = lines[first]
    before = [(number, line.lstrip("#%/ ")) for number, line in comments if number < start]
    names = _names(headings or before[-1:], data, dialect, bool(headings))
    has_series = options.series and len(names) > 1
    return Layout(dialect, start - 1, kinds, headings, names, has_series, None, allows_text)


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
    # A setting above the rows has a number too, but seldom several.
    widths: Counter[int] = Counter()
    for row in [row for row in found if NUMBER in row or TIME in row][-_VOTING_LINES:]:
        widths[len(row)] += _VOTING_LINES if row.count(NUMBER) + row.count(TIME) > 1 else 1
    width = max(widths, key=widths.__getitem__, default=0)
    data = [n for n, row in enumerate(found) if len(row) == width and {NUMBER, TIME} & set(row)]
    kinds, later = [], data[-max(min(len(data) // 2, _VOTING_LINES), 3) :]
    for column in range(width):
        late, every = (Counter(found[n][column] for n in each) for each in (later, data))
        kind = max((NUMBER, TIME, TEXT), key=lambda kind: (late[kind], every[kind]))
        cells = [rows[n][column] for n in data if found[n][column]]
        is_code = any(map(_CODE.fullmatch, cells)) and all(map(str.isdigit, cells))
        if is_code and width > 1 and TEXT in found[0]:
            kind = TEXT
        kinds.append(NUMBER if kind == TEXT and not allows_text else kind)
    return kinds if NUMBER in kinds else []


class _Role(enum.Enum):
    ROW = enum.auto()
    HEADING = enum.auto()  #: a title, a setting, names or units
    EITHER = enum.auto()  #: a setting, or a row with a typo in it
    EMPTY = enum.auto()


def _first_row(lines: list[Line], rows: list[list[str]], kinds: list[str], dialect: Dialect) -> int:
    """Return where the block of rows begins: after the last heading above the first sure row.

    A line that could be either is a heading if another follows. If none does, the user is asked.
    """
    widths = Counter(len(row) for row in rows[-_VOTING_LINES:] if any(map(dialect.is_number, row)))
    width = len(kinds) or max(widths, key=widths.__getitem__, default=0)
    first, has_names = 0, False
    doubts: list[int] = []
    for index, row in enumerate(rows):
        following = rows[index + 1] if index + 1 < len(rows) else []
        role = _role(row, following, kinds, dialect, first > 0)
        is_numbered = has_names and role is not _Role.EMPTY and _kind(row[0], dialect) == NUMBER
        if len(row) == width and (role is _Role.ROW or is_numbered):
            break
        if role is _Role.HEADING:
            first, doubts = index + 1, []
            has_names = len(row) >= width and NUMBER not in (_kind(each, dialect) for each in row)
        elif role is _Role.EITHER:
            doubts.append(index)
    if doubts:
        (number, _), last = lines[doubts[0]], lines[doubts[-1]][0]
        word = next((cell for cell in rows[doubts[0]] if not dialect.is_number(cell)), "")
        message = f"line {number} has {word!r} among numbers; if it is a heading, give --skip-rows"
        raise MisreadError(number - 1, len(rows[doubts[0]]), f"{message} {last}", last)
    while first < len(lines) and is_blank(lines[first][1], dialect):
        first += 1
    return first


def _role(
    row: list[str], following: list[str], kinds: list[str], dialect: Dialect, is_below: bool
) -> _Role:
    """Judge a line, which may be below a heading, by its cells where numbers and times belong."""
    pairs = list(zip(row, kinds if len(row) == len(kinds) else [NUMBER] * len(row), strict=True))
    cells = [cell for cell, kind in pairs if cell.strip() and kind == NUMBER]
    words = [cell for cell in cells if not dialect.is_number(cell)]
    timed = [looks_like_time(cell) for cell, kind in pairs if kind == TIME and cell.strip()]
    named = any(map(_WORD.search, words)) or (bool(timed) and not any(timed))
    dashes = len(row) > 1 and {cell.strip() for cell in row} - {""} == {"-"}
    is_units = is_below and (bool(words) or dashes) and not re.search(r"\d", "".join(cells))
    if any(timed) or (cells and not (named or is_units)):
        return _Role.ROW
    if not (cells or named):
        return _Role.EMPTY
    if is_below and row == following:  # no heading is said twice
        return _Role.ROW
    numbers = sum(_kind(cell, dialect) == NUMBER for cell in cells)
    is_mostly_numbers = 0 < len(words) <= numbers and len(row) == len(following)
    like_data = _TYPO.search(dialect.delimiter.join(row).strip()) or is_mostly_numbers
    is_over_numbers = any(map(dialect.is_number, filter(None, following)))
    return _Role.EITHER if like_data and not timed and is_over_numbers else _Role.HEADING


def _names(headings: list[Line], data: str, dialect: Dialect, may_misfit: bool) -> list[str]:
    """Return the columns' names: the line with most of them, in the last run of lines of words.

    Units and the like come below the names, so of equal lines the first is taken.
    """
    width = len(dialect.split(data))
    cells = [_as_names(line, data, dialect) for _, line in headings]
    found = [row for row in cells if len(row) == width]
    if not found and may_misfit and width > 2 and dialect.delimiter != " ":
        found = [(row + [""] * width)[:width] for row in cells if len(row) > width / 2]
    runs = [list(run) for is_wordy, run in groupby(found, partial(_is_words, dialect)) if is_wordy]
    return max(runs[-1] if runs else found, key=_count_names, default=[])


def _is_words(dialect: Dialect, cells: list[str]) -> bool:
    """Return whether a heading has no number or time, and is no setting."""
    kinds = {_kind(cell, dialect) for cell in cells}
    return not (kinds & {NUMBER, TIME} or cells[0].endswith((":", "=")))


def _as_names(heading: str, data: str, dialect: Dialect) -> list[str]:
    names, width = [name.strip() for name in dialect.split(heading)], len(dialect.split(data))
    closed = data.rstrip(" ").endswith(dialect.delimiter)
    if len(names) == width - 1 and (closed or data.startswith('"')):  # R names no row labels
        names = [*names, ""] if closed else ["", *names]
    # "Voltage, V" above 1,5 is one name.
    is_phrase = dialect.delimiter == "," and width == 2 and ", " in heading and ", " not in data
    return names if any(map(_WORD.search, names)) and not is_phrase else []


def _count_names(cells: list[str]) -> int:
    """The first column may have no name, and what is in brackets is a unit."""
    return len({cell for cell in cells[1:] if cell and cell[0] not in "[("})
