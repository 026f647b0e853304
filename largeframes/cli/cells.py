"""The ways in which people write one number, and a line of them."""

import csv
import math
import re
from dataclasses import dataclass

_GAPS = {"", "na", "n/a", "#n/a", "null", "none", "missing"}
_SYMBOLS = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None})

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

    def __str__(self) -> str:
        names = {" ": "space", "\t": "tab", "\n": "none"}
        return (
            f"--delimiter '{names.get(self.delimiter, self.delimiter)}' --decimal '{self.decimal}'"
        )

    def split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line.strip())]
        if self.delimiter == "\n":
            return [line.strip().strip('"')]
        if '"' in line:
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return line.split(self.delimiter)

    def number(self, cell: str) -> float | complex:
        """Return the value of `cell`, NaN for a gap, or raise `ValueError`."""
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        text = cell.translate(_SYMBOLS).strip().lower()
        if text in _GAPS:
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
