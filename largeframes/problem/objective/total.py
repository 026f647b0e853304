"""The objective as a list of terms, and how it is read from the arguments."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from largeframes.operators.forms.base import ONE
from largeframes.operators.forms.compose import blocks
from largeframes.problem.call import Call
from largeframes.problem.objective.box import read_box
from largeframes.problem.objective.losses.base import Loss
from largeframes.problem.objective.losses.squares import NoiseLimit, Squares
from largeframes.problem.objective.penalty import Penalty, Prior, is_automatic
from largeframes.problem.objective.priors.foreign import ForeignPrior, Proximable
from largeframes.problem.objective.regularizer import Regularizer, read_regularizer
from largeframes.problem.objective.term import Ability, Pointwise


@dataclass(frozen=True)
class Objective:
    """The sum of a loss and the penalties, in the caller's units."""

    loss: Loss = field(default_factory=Squares)
    penalties: tuple[Penalty, ...] = ()  #: any box is the first, and at most one is squares
    weight: Any = None  #: what the result reports, if it is not found by the solve

    @cached_property
    def regularizer(self) -> Penalty | None:
        return next((each for each in self.penalties if each.is_squares), None)

    @property
    def smooth_penalties(self) -> list[Penalty]:
        return [each for each in self.penalties if each.is_smooth]

    @property
    def beside_box(self) -> list[Penalty]:
        return [each for each in self.penalties if Ability.LIMITS not in each.abilities]

    @property
    def box(self) -> Pointwise:
        """The limits on the signal, which may be infinite."""
        return self.split(is_complex=False)[0]._replace(weights=np.zeros(()))

    @property
    def has_only_squares(self) -> bool:
        """Whether there are no other penalties, apart from any box."""
        return all(each.is_squares for each in self.beside_box)

    @cached_property
    def relies_on_frame(self) -> bool:
        """Whether a smooth loss, with nothing but a regularizer, has to determine the signal."""
        return self.loss.is_smooth and all(each.is_squares for each in self.penalties)

    @property
    def is_least_squares(self) -> bool:
        """Whether it is the paper's problem, with any regularizer."""
        return self.relies_on_frame and self.loss.is_squares

    @property
    def is_opaque(self) -> bool:
        return any(each.is_opaque for each in self.penalties)

    @property
    def stops_at_noise(self) -> bool:
        return self.loss.is_squares and not any(each.is_prior for each in self.penalties)

    def split(self, is_complex: bool) -> tuple[Pointwise, list[Penalty]]:
        """Return the terms that one pointwise proximal map covers, and the others."""
        covered, others = Pointwise(), []
        for penalty in self.penalties:
            own = penalty.pointwise
            # A threshold on the modulus and limits on each part have no common map in closed form.
            if own is None or (is_complex and covered.has_limits):
                others.append(penalty)
            else:
                covered = covered.plus(own)
        return covered, others


def read_objective(dims: tuple[int, ...], call: Call, priors: tuple) -> Objective:
    """Check the call's terms, with these `priors`, for a signal of the shape `dims`."""
    loss, within, regularizer = call.loss, call.within, call.regularizer
    if loss is None and not priors and within is None and regularizer is None:
        return Objective()
    if not (loss is None or isinstance(loss, Loss)):
        raise TypeError(
            f"loss must be None or a loss such as Huber(1.0) or Poisson(), got {loss!r}"
        )
    if within is None and loss and loss.is_for_counts:
        within = 0, None
    box = None if within is None else read_box(within, dims)
    rows = None if regularizer is None else read_regularizer(regularizer, math.prod(dims))
    terms = [box, rows, *(_read_prior(each, dims) for each in priors)]
    if any(isinstance(each, Prior) and each.weight is None for each in priors):
        if rows or loss or len(priors) > 1:
            raise ValueError(
                "a prior with weight=None must be the only prior, and have no regularizer or loss "
                "beside it; give it a weight"
            )
        loss = NoiseLimit()
    elif call.noise is not None and any(each and each.is_opaque for each in terms):
        if rows or loss or len(priors) > 1:
            raise ValueError(
                "beside noise, a prior that is given by its prox method must be the only prior, "
                "and have no regularizer or loss; leave out noise"
            )
        loss = NoiseLimit()
    weights = tuple(map(_reported_weight, priors))
    weight = weights[0] if len(weights) == 1 else weights or None
    return Objective(loss or Squares(), _with_squares_merged(list(filter(None, terms))), weight)


def _read_prior(prior: Any, dims: tuple[int, ...]) -> Penalty | None:
    """Return a prior's term, unless its weight is 0. A weight that is left open stands as 1."""
    if isinstance(prior, Prior):
        weight = (
            ONE if prior.weight is None or is_automatic(prior) else np.array(prior.weight, float)
        )
        term = prior.as_term(dims, weight)
        return term if weight.any() else None
    if isinstance(prior, type) or not isinstance(prior, Proximable):
        raise TypeError(
            "prior must be 'auto', an object such as Sparsity() or TotalVariation(), a PyProximal "
            f"operator, or a list of those objects; got {prior!r}"
        )
    return ForeignPrior(prior)


def _reported_weight(prior: Any) -> Any:
    if not isinstance(prior, Prior) or prior.weight is None or is_automatic(prior):
        return None
    weight = np.array(prior.weight, float)
    return weight if weight.ndim else float(weight)


def _with_squares_merged(terms: list[Penalty]) -> tuple[Penalty, ...]:
    squares = [term for term in terms if term.is_squares]
    if len(squares) < 2:
        return tuple(terms)
    form = blocks([term.form for term in squares if term.form], True, False)
    merged = Regularizer(form, any(term.is_prior for term in squares))
    return *(term for term in terms if not term.is_squares), merged
