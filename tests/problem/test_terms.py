"""Each term's value, gradient and proximal map agree, and no method can skip a term."""

from dataclasses import dataclass

import numpy as np
import pyproximal
import pytest
import scipy.optimize
from helpers import normal
from numpy.testing import assert_allclose

import largeframes as lf
from largeframes.problem.call import Call
from largeframes.problem.objective.penalty import Derivatives, Prior, SmoothPenalty
from largeframes.problem.objective.states import LossCarrier
from largeframes.problem.objective.term import Ability, Context, Term
from largeframes.problem.request import read_operators, read_request, with_arrays
from largeframes.solvers.planner.methods import METHODS

DIMS = 5, 3
W = np.random.default_rng(0).standard_normal((7, 15))


class _LogCosh(SmoothPenalty):
    def __init__(self, weight):
        self.weight = weight

    def derivatives(self, image, context):
        scales = context.data.scales[:, None]
        values = image / scales
        value = (scales**2 * (np.logaddexp(values, -values) - np.log(2))).sum(axis=1)
        return Derivatives(self.weight * value, self.weight * scales * np.tanh(values), self.weight)


@dataclass(frozen=True)
class LogCosh(Prior):
    """All that a new smooth prior takes."""

    weight: float

    def as_term(self, dims, weight):
        return _LogCosh(weight)


#: The arguments of a call whose last term is tested.
TERMS = {
    "squares": {},
    "damaged squares": {"saturation": 5.0, "erased": [2], "weights": np.linspace(1, 2, 15)},
    "quantised squares": {"quantization": 1.0},
    "huber": {"loss": lf.Huber(1.5), "saturation": 5.0},
    "poisson": {"loss": lf.Poisson(2.0, 0.5), "within": (None, None)},
    "noise limit": {"prior": lf.Tikhonov(), "noise": 2.0},
    "box": {"within": (2.0, 5.0)},
    "regularizer": {"regularizer": W},
    "sparsity": {"prior": lf.Sparsity(np.linspace(0, 3, 15))},
    "analysis": {"prior": lf.Sparsity(2.0, W)},
    "variation": {"prior": lf.TotalVariation(2.0)},
    "hessian": {"prior": lf.HessianNorm(2.0, slope=2.0)},
    "smoothed sparsity": {"prior": lf.Sparsity(np.linspace(0, 3, 15), smoothing=2.0)},
    "smoothed analysis": {"prior": lf.Sparsity(2.0, W, smoothing=3.0)},
    "smoothed variation": {"prior": lf.TotalVariation(2.0, smoothing=0.5)},
    "smoothed hessian": {"prior": lf.HessianNorm(2.0, slope=2.0, smoothing=0.5)},
    "foreign": {"prior": pyproximal.L1(2.0)},
    "new": {"prior": LogCosh(2.0)},
}
CONSTRAINTS = ("noise limit", "box", "foreign")  # whose values are not given


class Case:
    def __init__(self, name, dtype=float):
        self.rng = np.random.default_rng(1)
        frame = lf.ErasureMask([], DIMS)
        call = Call(frame, 4 + normal(self.rng, DIMS, dtype), **TERMS[name])
        operators = read_operators(call)
        noise = None if call.noise is None else np.array(call.noise)
        problem = read_request(operators, with_arrays(operators, call), noise).problem
        self.problem = problem
        self.is_loss = name == "noise limit" or not problem.objective.penalties
        if self.is_loss:
            self.term, self.context = problem.objective.loss, problem.loss_context
            self.operator = problem.data.weighted(problem.frame)
        else:
            self.term = problem.objective.penalties[-1]
            self.operator = self.term.operator(problem.frame.domain)
            self.context = Context(problem.data, self.operator.range)

    def random(self, size):
        return self.problem.data.scales * (4 + self.rng.standard_normal((1, size)))

    def image(self, signal):
        self.operator.forward(signal, image := np.empty((1, self.context.space.dimensions)))
        return image

    def fenchel(self, image, dual):
        return self.term.fenchel(self.term.sums(image.copy(), dual, self.context), self.context)

    def value(self, image):
        return self.fenchel(image, 0 * image).value[0]

    def prox(self, values, step):
        """Return the proximal map, and the subgradient there that it implies."""
        steps, dual = np.array([step]), values.copy()
        sums = self.term.subtract_prox(dual, steps, self.context)
        dual *= self.term.dual_factors(sums, steps, self.context)
        return values - dual / step, dual

    def carrier(self):
        problem = self.problem
        if self.is_loss:
            return LossCarrier(self.term, self.context, problem.frame)
        return self.term.carrier(problem.frame.domain, problem.data)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(n, d) for n in TERMS for d in (float, complex) if (n, d) != ("poisson", complex)],
)
def test_a_terms_value_gradient_and_proximal_map_agree(name, dtype):
    case = Case(name, dtype)
    abilities = case.term.abilities
    assert abilities & (Ability.GRADIENT | Ability.PROX)
    if abilities & (Ability.GRADIENT | Ability.INTERIOR):
        check_line(case)
    for step in (0.3, 4.0) if Ability.PROX in abilities else ():
        values = case.random(case.context.space.dimensions)
        check_prox(case, values, step, has_value=name not in CONSTRAINTS)
        if Ability.HESSIAN in abilities:
            check_hessian(case, values, step)


def check_line(case):
    size, carrier, step = case.problem.frame.shape[1], case.carrier(), np.array([0.3])
    signal, direction = case.random(size), case.random(size) - case.random(size)

    def value(t):
        return case.value(case.image(signal + t * direction))

    def gradient_after(steps):
        """A norm's carrier reads the signal itself, which has to move first."""
        moving[:] += steps * direction
        twice = carrier.add_gradient(steps, total := np.zeros_like(signal), np.empty_like(signal))
        return twice[0] / 2, -total[0]

    carrier.reset(moving := signal.copy())
    gradient_after(0 * step)
    carrier.set_direction(direction)
    descent, curvature, _ = carrier.try_step(step)[:, 0]
    assert_allclose(-descent, (value(0.3 + 1e-6) - value(0.3 - 1e-6)) / 2e-6, rtol=1e-5)
    bend = (descent - carrier.try_step(step + 1e-6)[0, 0]) / 1e-6
    # It only guides the search, and Huber's leaves out the bend across a complex residual.
    assert curvature >= (0 if case.problem.is_complex else 0.999 * bend)
    found, gradient = gradient_after(step)
    assert_allclose(found, value(0.3), rtol=1e-9)
    point = (signal + 0.3 * direction)[0]
    numerical = scipy.optimize.approx_fprime(point, lambda y: case.value(case.image(y[None])))
    assert_allclose(gradient, numerical, atol=1e-5 * np.abs(numerical).max())


def check_prox(case, values, step, has_value):
    point, dual = case.prox(values, step)
    size = np.abs(dual * values).sum()
    assert size > 0
    assert case.fenchel(point, dual).gap[0] <= 1e-9 * size
    for _ in range(20):
        other = case.prox(values + case.random(values.size) - case.random(values.size), step)[0]
        rise = case.value(other) - case.value(point) if has_value else 0
        if not case.term.is_opaque:  # the dual is a subgradient
            assert rise >= np.vdot(dual, other - point) - 1e-9 * size


def check_hessian(case, values, step):
    identity = np.eye(values.size)
    numerical = scipy.optimize.approx_fprime(values[0], lambda v: case.prox(v[None], step)[1][0])
    assert_allclose(case.term.hessian(values, step, case.context, identity), numerical, atol=1e-5)


def test_every_term_of_the_package_is_among_those_tested():
    def kinds(kind):
        return {kind}.union(*map(kinds, kind.__subclasses__()))

    cases = [Case(name) for name in TERMS]
    tested = {base for case in cases for base in type(case.term).__mro__}
    assert {each for each in kinds(Term) if "largeframes" in each.__module__} <= tested


@pytest.mark.parametrize("method", ["auto", *(each.name for each in METHODS)])
@pytest.mark.parametrize("frame", [W.T, lf.DCTFrame(15, range(7))], ids=["matrix", "DCT"])
def test_a_new_smooth_prior_is_minimised_or_refused(frame, method):
    c = 3 * np.cos(np.arange(15.0))

    def objective(y):
        return np.sum((frame @ y - c) ** 2) / 2 + 4 * np.log(np.cosh(y)).sum()

    least = scipy.optimize.minimize(objective, np.zeros(7)).fun
    if method in ("auto", "cg", "projected-cg", "multipliers"):
        result = lf.reconstruct(frame, c, prior=LogCosh(4.0), method=method)
        assert result.converged
        assert objective(result.x) <= least * (1 + 1e-4)
    else:
        with pytest.raises(ValueError, match="cannot be used"):
            lf.reconstruct(frame, c, prior=LogCosh(4.0), method=method)
