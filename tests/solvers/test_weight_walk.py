"""The walk over a weight's logarithm, on scores that are given by a formula."""

import math

import pytest

from largeframes.problem.model import notes
from largeframes.solvers.tuning.line_search import LineSearch
from largeframes.solvers.tuning.validation import Trial


def walked(score, leverage, correlation):
    def trial(log_weight, _=None):
        return Trial(score(log_weight), leverage(log_weight), 1.0, correlation(log_weight))

    return LineSearch(trial, trial(0.0)).minimum()


@pytest.mark.parametrize("best", [-6.0, -1.3, 0.2, 4.0])
def test_it_finds_the_least_score_on_either_side(best):
    found = walked(lambda t: math.exp(0.05 * (t - best) ** 2), lambda _: 0.2, lambda _: 0.0)
    assert found.note is None
    assert found.log_weight == pytest.approx(best, abs=0.01)


def test_a_smooth_residual_that_a_lighter_weight_does_not_help_ends_it():
    found = walked(lambda t: 1 + 0.01 * math.exp(t), lambda _: 0.1, lambda _: 0.95)
    assert found.note == notes.SMOOTH_RESIDUAL
    assert found.log_weight > -1


def test_a_smooth_residual_under_a_far_too_heavy_weight_does_not_end_it():
    found = walked(
        lambda t: 2 - math.exp(-((t + 6) ** 2) / 8),
        lambda t: min(0.001 * math.exp(-t), 0.3),
        lambda t: 0.95 if t > -3 else 0.1,
    )
    assert found.note is None
    assert found.log_weight == pytest.approx(-6, abs=0.3)
