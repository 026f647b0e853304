"""Which arguments each model takes, and the function that fills one plane by it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from largeframes import checks
from largeframes.model.result import Reconstruction
from largeframes.restoration.bandlimited import low_pass_frame, restore_bandlimited
from largeframes.restoration.edges import restore_edges
from largeframes.restoration.plane import Plane, Solver
from largeframes.restoration.smooth import restore_smooth
from largeframes.restoration.validation import restore_validated

#: Returns a result whose ``x`` holds the plane's damaged samples, in C order.
Fill = Callable[[Plane], Reconstruction]

_SMOOTH = {"tension", "spacing", "domain", "keep_range", "rtol", "verify"}
ARGUMENTS = {
    "smooth": _SMOOTH,
    "auto": _SMOOTH,
    "edges": {"domain", "keep_range", "rtol", "verify"},
    "sound": {"rate"},
}
_BAND_LIMITED = {"bandwidth", "noise", "keep_range", "rtol", "verify"}


def check_arguments(model: Any, arguments: dict[str, Any]) -> None:
    """Refuse any of the `arguments` that is not None, and that the model would ignore."""
    if not (isinstance(model, str) and model in ARGUMENTS):
        raise ValueError(f"model must be one of {', '.join(map(repr, ARGUMENTS))}, got {model!r}")
    given = [name for name, value in arguments.items() if value is not None]
    if "noise" in given and "bandwidth" not in given:
        raise ValueError(
            "noise applies only with bandwidth; other models keep good samples as they are"
        )
    band_limited = model == "smooth" and "bandwidth" in given
    for name in given:
        if name not in (_BAND_LIMITED if band_limited else ARGUMENTS[model]):
            chosen = "bandwidth" if band_limited else f"model={model!r}"
            raise ValueError(f"{name} cannot be used with {chosen}")
    if "tension" in given and checks.number("tension", arguments["tension"]) > 1:
        raise ValueError(f"tension must lie between 0 and 1, got {arguments['tension']}")


def field_model(
    model: str,
    solve: Solver,
    tension: float | None,
    keep_range: bool | None,
    bandwidth: Any,
    shape: tuple[int, ...],
) -> Fill:
    """Return the fill for any model but sound, of slices with this `shape`."""
    if bandwidth is not None:
        return partial(restore_bandlimited, solve=solve, frame=low_pass_frame(shape, bandwidth))
    if model == "edges":
        return partial(restore_edges, solve=solve)
    if model == "auto":
        tension = None if tension is None else float(tension)
        return partial(restore_validated, solve=solve, tension=tension, keep_range=keep_range)
    return partial(restore_smooth, solve=solve, tension=float(tension or 0), keep_range=keep_range)
