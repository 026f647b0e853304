"""The planner's first choice, which needs none of the modules that are slow to import."""

import enum
from typing import Any

from largeframes.problem.call import Call
from largeframes.solvers import direct

# Beyond these, conjugate gradients are as quick, and LAPACK's bits would depend on its threads.
_MAX_DIRECT_UNKNOWNS = 127
_MAX_DIRECT_ENTRIES = 1 << 15


class Route(enum.Enum):
    DIRECT = enum.auto()  #: which may decline, once it has seen the numbers
    IN_MEMORY = enum.auto()
    STACK = enum.auto()


def routes(call: Call) -> list[Route]:
    """Return the routes to try, in order."""
    name = call.method if isinstance(call.method, str) else None
    is_direct = call.given().keys() <= direct.ARGUMENTS and _is_small(call.frame)
    if name == direct.NAME:
        return [Route.DIRECT] if is_direct else []
    if name == "auto" and is_direct:
        return [Route.DIRECT, Route.IN_MEMORY]
    return [Route.IN_MEMORY if call.out is None else Route.STACK]


def no_route() -> ValueError:
    return ValueError(
        f"method={direct.NAME!r} needs one real signal of at most {_MAX_DIRECT_UNKNOWNS} values, a "
        "small and well conditioned matrix or DCTFrame, and no argument but erased, rtol and "
        "verify; use method='auto'"
    )


def _is_small(frame: Any) -> bool:
    try:
        rows, columns = (len(frame), len(frame[0])) if type(frame) is list else frame.shape
    except (AttributeError, TypeError, ValueError, IndexError):  # which another route will name
        return False
    return 0 < columns <= min(rows, _MAX_DIRECT_UNKNOWNS) and rows * columns <= _MAX_DIRECT_ENTRIES
