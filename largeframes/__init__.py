"""Reconstruct huge signals from noisy, erased or saturated frame coefficients."""

import sys
from importlib import resources

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in __init__.pyi. Each loads on first use, as PyLops and dask take a
# second each to import.
with resources.as_file(resources.files(__name__) / "__init__.pyi") as _stub:  # even from a zip file
    __getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, str(_stub))

# Pickles name the module that defined an object. These are gone, so this one answers for them.
_FORMER_MODULES = (
    "model",
    "model.priors",
    "model.result",
    "objective",
    "objective.losses",
    "objective.losses.huber",
    "objective.losses.poisson",
    "objective.priors",
    "objective.priors.hessian_norm",
    "objective.priors.sparsity",
    "objective.priors.tikhonov",
    "objective.priors.total_variation",
    "solvers.api",
    "solvers.lanczos",
    "solvers.result",
    "sweeps",
    "sweeps.api",
    "sweeps.summary",
)
sys.modules.update({f"{__name__}.{name}": sys.modules[__name__] for name in _FORMER_MODULES})
