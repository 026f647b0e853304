"""The limits that Linux control groups put on this process, as in containers and under SLURM."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")

#: For versions 2 and 1: the limit, the use, and the statistic of cache that can be dropped.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of all above it; each may have a limit."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(place.lstrip("/"))
            yield from (_ROOT / controllers / each for each in (own, *own.parents))


def memory_room() -> float:
    """Return the bytes that are left under the tightest limit, whoever has used the rest."""
    room = math.inf
    for group in _groups("memory"):
        for limit, used, cache in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # no such file, or "max"
                left = int((group / limit).read_text()) - int((group / used).read_text())
                room = min(room, left + _statistic(group, cache))
    return room


def _statistic(group: Path, name: str) -> int:
    with suppress(OSError):
        lines = (group / "memory.stat").read_text().splitlines()
        return int(dict(map(str.split, lines)).get(name, 0))
    return 0


def cpu_quota() -> float:
    """Return how many processors' time the tightest quota allows."""
    allowed = math.inf
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = " ".join((group / name).read_text() for name in names).split()
                time, period = map(int, words)
                allowed = min(allowed, time / period if time > 0 else math.inf)
    return allowed
