"""The ways in which people write one number, and a line of them."""

import math
import re
from dataclasses import dataclass

_GAPS = {"", "na", "n/a", "n.a.", "<na>", "null", "none", "missing", "-", "--", "?"}

#: What a meter shows beyond its range, and a spreadsheet or Fortran in too narrow a column.
_NO_READING = re.compile(
    r"[-+]?((over|under)[ _]?(load|flow|range)|ovl?d|ovf|no[ _]?data)|[#*]{3,}"
)

#: A spreadsheet's error in any language, such as #N/A, #NV, #DIV/0!, #¡VALOR! or #ЗНАЧ!.
_ERROR = re.compile(r"#[¡¿]?[^\W\d_][^\s#,;|!?]*[!?]?|Err:\d{3}")

#: A longer run of hashes rules off a comment, and is no overflowing cell.
_MAX_CELL_WIDTH = 20
_NEXT_CELL = r"[,;|\t]| +[-+]?[.\d]+(\s|$)"  #: what follows a cell in a row of data

_SYMBOLS = str.maketrans({"−": "-", "–": "-", "．": ".", "\u200b": None, "\ufeff": None})

#: Thousands may be marked off by a space, an apostrophe, or whichever mark is not the decimal one.
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{other} '’\u00a0\u202f])\d{{3}}(\1\d{{3}})*([{decimal}]\d*)?"
    )
    for decimal, other in (".,", ",.")
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str  #: a space stands for any run of blanks, and a newline for a single column
    decimal: str
    gaps: tuple[str, ...] = ()  #: further words for a gap, in lower case

    def __str__(self) -> str:
        names = {" ": "space", "\t": "tab", "\n": "none"}
        delimiter = names.get(self.delimiter, self.delimiter)
        return f"--delimiter '{delimiter}' --decimal '{self.decimal}'"

    def spans(self, line: str) -> list[tuple[int, int]]:
        """Return where each cell lies, with any blanks and quotes around it."""
        if self.delimiter == "\n":
            return [(0, len(line))]
        if self.delimiter == " ":
            return [match.span() for match in re.finditer(r'"(?:[^"]|"")*"|[^ \t]+', line)]
        mark = re.escape(self.delimiter)
        cell = rf'{mark}((?: *"(?:[^"]|"")*")?[^{mark}]*)'
        # With a delimiter put in front, an empty first cell is found like any other.
        found = re.finditer(cell, self.delimiter + line)
        return [(match.start(1) - 1, match.end(1) - 1) for match in found]

    def split(self, line: str) -> list[str]:
        if '"' not in line and self.delimiter not in " \n":
            return line.split(self.delimiter)
        return [unquoted(line[start:end]) for start, end in self.spans(line)]

    def number(self, cell: str) -> float | complex:
        """Return the value of `cell`, NaN for a gap, or raise `ValueError`."""
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        text = cell.translate(_SYMBOLS).strip().lower()
        is_gap = text in _GAPS or text in self.gaps or _NO_READING.fullmatch(text)
        if is_gap or _is_error(cell.strip()):
            return math.nan
        grouped = _GROUPED[self.decimal].fullmatch(text)
        # Where nothing else marks the cells off, a comma or a space between digits is a delimiter.
        if grouped and not (self.delimiter in " \n" and grouped[1] in " ,"):
            text = text.replace(grouped[1], "")
        elif "_" in text or (self.decimal == "," and "." in text):
            raise ValueError(cell)
        text = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", text.replace(self.decimal, "."))  # Fortran
        if re.search(r"[\d.][ij]\)?$", text):
            return complex(re.sub(r"i(?=\)?$)", "j", text).replace("+-", "-"))
        return float(text)

    def is_number(self, cell: str) -> bool:
        try:
            self.number(cell)
        except ValueError:
            return False
        return True


def unquoted(cell: str) -> str:
    text = cell.strip(" ")
    return text[1:-1].replace('""', '"') if len(text) > 1 and text[0] == text[-1] == '"' else cell


def _is_error(text: str) -> bool:
    return bool(_ERROR.fullmatch(text)) and (text.isupper() or text[0] != "#")


def is_comment(line: str) -> bool:
    """A row of data may begin with a spreadsheet's error, and a comment with a word in capitals."""
    text = line.lstrip()
    if not text.startswith(("#", "%", "//")):
        return False
    first = re.split(r"[,;|\s]", text)[0]
    if re.fullmatch("#{3,}", first):  # a cell that was too narrow, unless it rules off a comment
        rest = text[len(first) :]
        return len(first) > _MAX_CELL_WIDTH or bool(rest.strip() and not re.match(_NEXT_CELL, rest))
    if not _is_error(first):
        return True
    if re.search(r"[!?/]|^#N.?.?$", first):  # all errors look so; those without a mark mean N/A
        return False
    return not re.match(r"[,;|\t] *[-+]?[.\d]", text[len(first) :])  # a number in the next cell
