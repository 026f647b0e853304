"""The length that a classic NetCDF file must have. Its library reads zeros beyond the end."""

import math
from pathlib import Path
from typing import IO

#: The bytes of each type, by its number in the header.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


class _Header:
    """Reads the fields of versions 1, 2 and 5, which differ in their widths."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, version = stream, stream.read(4)[3]
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def _integer(self, width: int) -> int:
        if len(content := self._stream.read(width)) < width:
            raise ValueError("it is truncated")
        return int.from_bytes(content)

    def count(self) -> int:
        return self._integer(self._count_bytes)

    def entries(self) -> range:
        self._integer(4)  # what kind of list follows
        return range(self.count())

    def _skip(self, itemsize: int = 1) -> None:
        self._stream.seek(_padded(itemsize * self.count()), 1)

    def dimension(self) -> int:
        self._skip()
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self._skip()
            self._skip(_SIZES[self._integer(4)])

    def variable(self, lengths: list[int]) -> tuple[bool, int, int]:
        """Return whether it has records, its bytes in all or in one record, and its start."""
        self._skip()
        shape = [lengths[self.count()] for _ in range(self.count())]
        self.skip_attributes()
        size = _SIZES[self._integer(4)] * math.prod(filter(None, shape))
        self.count()  # the same size, but it can overflow
        return 0 in shape, size, self._integer(self._offset_bytes)


def _padded(size: int) -> int:
    return size + -size % 4


def refuse_truncated(path: Path) -> None:
    with path.open("rb") as stream:
        header = _Header(stream)
        records = header.count()
        lengths = [header.dimension() for _ in header.entries()]
        header.skip_attributes()
        variables = [header.variable(lengths) for _ in header.entries()]
    sizes = [size for has_records, size, _ in variables if has_records]
    record = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    for has_records, size, start in variables:
        end = start + size + ((records - 1) * record if has_records else 0)
        if end > path.stat().st_size and (records or not has_records):
            raise ValueError(f"it is truncated: its header declares at least {end:,} bytes")
