"""Reconstruct huge signals from noisy, erased or saturated frame coefficients."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from largeframes import experiments
    from largeframes.analysis.bounds import frame_bounds
    from largeframes.analysis.derived import (
        dual_frame,
        frame_operator,
        neumann_inverse,
        tight_frame,
    )
    from largeframes.jobs.sweeps.api import sweep
    from largeframes.jobs.sweeps.summary import plot_convergence, summarize
    from largeframes.kernels.runtime.pool import threads
    from largeframes.model.result import ConvergenceWarning, FrameBounds, Reconstruction, Status
    from largeframes.objective.losses.huber import Huber
    from largeframes.objective.losses.poisson import Poisson
    from largeframes.objective.priors.hessian_norm import HessianNorm
    from largeframes.objective.priors.sparsity import Sparsity
    from largeframes.objective.priors.tikhonov import Tikhonov
    from largeframes.objective.priors.total_variation import TotalVariation
    from largeframes.operators.convolution import ConvolutionFrame
    from largeframes.operators.dct import DCTFrame
    from largeframes.operators.fourier import FourierFrame
    from largeframes.operators.gabor import GaborFrame
    from largeframes.operators.masks import ErasureMask, SaturationMask
    from largeframes.operators.radon import RadonFrame
    from largeframes.operators.split import SplitFrame
    from largeframes.operators.wavelets import WaveletFrame
    from largeframes.restoration.api import restore
    from largeframes.solve import reconstruct

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "ConvolutionFrame",
    "DCTFrame",
    "ErasureMask",
    "FourierFrame",
    "FrameBounds",
    "GaborFrame",
    "HessianNorm",
    "Huber",
    "Poisson",
    "RadonFrame",
    "Reconstruction",
    "SaturationMask",
    "Sparsity",
    "SplitFrame",
    "Status",
    "Tikhonov",
    "TotalVariation",
    "WaveletFrame",
    "dual_frame",
    "experiments",
    "frame_bounds",
    "frame_operator",
    "neumann_inverse",
    "plot_convergence",
    "reconstruct",
    "restore",
    "summarize",
    "sweep",
    "threads",
    "tight_frame",
]

# Names load on first use: PyLops and dask take a second each, which `--help` must not pay.
_MODULES = {
    "analysis.bounds": ["frame_bounds"],
    "analysis.derived": ["dual_frame", "frame_operator", "neumann_inverse", "tight_frame"],
    "kernels.runtime.pool": ["threads"],
    "operators.convolution": ["ConvolutionFrame"],
    "operators.dct": ["DCTFrame"],
    "operators.fourier": ["FourierFrame"],
    "operators.gabor": ["GaborFrame"],
    "operators.masks": ["ErasureMask", "SaturationMask"],
    "operators.radon": ["RadonFrame"],
    "operators.wavelets": ["WaveletFrame"],
    "operators.split": ["SplitFrame"],
    "restoration.api": ["restore"],
    "solve": ["reconstruct"],
    "objective.losses.poisson": ["Poisson"],
    "objective.losses.huber": ["Huber"],
    "objective.priors.hessian_norm": ["HessianNorm"],
    "objective.priors.sparsity": ["Sparsity"],
    "objective.priors.tikhonov": ["Tikhonov"],
    "objective.priors.total_variation": ["TotalVariation"],
    "model.result": ["ConvergenceWarning", "FrameBounds", "Reconstruction", "Status"],
    "jobs.sweeps.api": ["sweep"],
    "jobs.sweeps.summary": ["plot_convergence", "summarize"],
}

# Pickles name the module that defined an object. These are gone, so this one answers for them.
_FORMER_MODULES = (
    "model.priors",
    "solvers.api",
    "solvers.lanczos",
    "solvers.result",
    "sweeps",
    "sweeps.api",
    "sweeps.summary",
)
sys.modules.update({f"{__name__}.{name}": sys.modules[__name__] for name in _FORMER_MODULES})


def __getattr__(name: str) -> Any:
    if name == "experiments":
        return import_module("largeframes.experiments")
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"largeframes.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'largeframes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
