"""The objective as the caller stated it, which may leave its priors or their weights open."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from largeframes.operators.wavelets import WaveletFrame
from largeframes.problem.call import Call
from largeframes.problem.objective.penalty import is_automatic
from largeframes.problem.objective.priors.derivatives import HessianNorm, TotalVariation
from largeframes.problem.objective.priors.transforms import Sparsity, Tikhonov
from largeframes.problem.objective.total import Objective, read_objective

#: An axis shorter than this is taken to hold channels, such as colours, and not places.
_SHORTEST_AXIS = 5

#: What "auto" tries first.
FIRST_CHOICE = HessianNorm("auto", slope=2.0)

Priors = tuple[Any, ...]


@dataclass(frozen=True)
class Statement:
    """The terms that a `call` asks for, for a signal of the shape `dims`."""

    dims: tuple[int, ...]
    call: Call

    @property
    def prior(self) -> Any:
        return self.call.prior

    @cached_property
    def candidates(self) -> list[Priors]:
        """The sums of priors to choose from. There is only one, unless the prior is "auto"."""
        if isinstance(self.prior, list | tuple):
            return [tuple(self.prior)]
        if isinstance(self.prior, str) and self.prior == "auto":
            return [(each,) for each in _short_list(self.dims)]
        return [() if self.prior is None else (self.prior,)]

    @property
    def is_open(self) -> bool:
        return any(map(is_automatic, self.candidates[0]))

    @property
    def is_uniform(self) -> bool:
        """Whether every term is the same at each place, and so suits a signal of another shape."""
        call = self.call
        arguments = [call.regularizer, getattr(call.loss, "background", None), *(call.within or ())]
        for prior in self.candidates[0]:
            arguments += [getattr(prior, "weight", prior), getattr(prior, "transform", None)]
        return all(
            each is None or np.isscalar(each) or getattr(each, "ndim", 1) == 0 for each in arguments
        )

    @property
    def may_drop_margins(self) -> bool:
        """Whether a blurred signal's far margins may be left at zero, as no objective is fixed."""
        box = self.objective(self.candidates[0]).box
        allows_zero = bool((box.lower <= 0).all() and (box.upper >= 0).all())
        return self.is_open and self.is_uniform and allows_zero

    def objective(self, priors: Priors) -> Objective:
        return read_objective(self.dims, self.call, priors)

    def encoded(self, chosen: Priors) -> tuple[int, list[float]]:
        """Return which of the candidates was `chosen`, and the weights for its open priors."""
        for number, priors in enumerate(self.candidates):
            pairs = [pair for pair in zip(priors, chosen, strict=True) if is_automatic(pair[0])]
            if len(self.candidates) == 1 or repr(priors[0]) == repr(_opened(chosen[0])):
                return number, [found.weight for _, found in pairs]
        raise LookupError(f"{chosen} is none of the candidates")

    def as_argument(self, priors: Priors, weight: Any = None) -> Any:
        """Return the `priors` as the caller gave them, with any `weight` that a solve found."""
        is_one_weight = len(priors) == 1 and isinstance(weight, float) and 0 < weight < math.inf
        if is_one_weight and getattr(priors[0], "weight", 0) is None:
            priors = (replace(priors[0], weight=weight),)
        if isinstance(self.prior, list | tuple):
            return list(priors) if isinstance(self.prior, list) else priors
        return priors[0] if priors else None


def _opened(prior: Any) -> Any:
    """Return a prior without what a search has found for it."""
    return replace(prior, weight="auto", **{"spacing": None} if hasattr(prior, "spacing") else {})


def with_weights(priors: Priors, weights: Any) -> Priors:
    """Give the automatic ones among the `priors` these `weights`, in turn."""
    values = iter(weights)
    return tuple(
        replace(each, weight=float(next(values))) if is_automatic(each) else each for each in priors
    )


def _short_list(dims: tuple[int, ...]) -> list[Any]:
    """The first is the one that does least harm where the data cannot tell which suits them.

    A flat signal may be a series or a list of features, so it gets priors for either.
    """
    long = tuple(axis for axis, length in enumerate(dims) if length >= _SHORTEST_AXIS)
    axes = None if len(long) == len(dims) else long
    in_space = [
        replace(FIRST_CHOICE, axes=axes),
        TotalVariation("auto", axes),
        HessianNorm("auto", axes),
    ]
    if long and len(dims) <= 3 and find_spec("pywt"):
        in_space.append(Sparsity("auto", WaveletFrame(dims)))
    return [
        *(in_space if long else []),
        Sparsity("auto"),
        *([Tikhonov("auto")] if len(long) < 2 else []),
    ]
