"""The module names under which version 0.1.0 pickled its results and `reconstruct`."""

import sys

from largeframes.model.result import ConvergenceWarning, FrameBounds, Reconstruction, Status
from largeframes.solve import reconstruct

__all__ = ["ConvergenceWarning", "FrameBounds", "Reconstruction", "Status", "reconstruct"]

for _name in ("api", "lanczos", "result"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[__name__]
