"""The primal-dual method of Chambolle and Pock (2011), as a restarted Halpern iteration.

With ``z`` the signal and its duals, and ``P`` one primal-dual step,

    z = (k + 1)/(k + 2) · (2 P z - z) + 1/(k + 2) · anchor

Each *epoch* ends with a plain step, whose result is judged and becomes the anchor. The steps are
then balanced by how far the signal and each dual have moved, since that is the best guess of how
far they have to go, and by which side is further from optimal (Goldstein and others 2015).
"""

from dataclasses import replace

import numpy as np

from largeframes.operators.forms.compose import product
from largeframes.operators.forms.pointwise import diagonal
from largeframes.problem.definition import Problem
from largeframes.problem.model import outcomes
from largeframes.problem.objective.losses.squares import equivalent_weight
from largeframes.problem.objective.penalty import Penalty
from largeframes.problem.objective.term import Ability, Context
from largeframes.solvers.backends.choose import Choice, Outline
from largeframes.solvers.base import Signals, Spectrum
from largeframes.solvers.primal_dual.state import Review, SaddleState
from largeframes.solvers.proximal import IMPOSSIBLE, SIGNAL_ROUND_OFF, ProximalMethod, share

_FIRST_EPOCH = 12

#: An epoch that lowers the measure by less than this factor is followed by a longer one.
_SUFFICIENT_DECREASE = 4
_EPOCH_GROWTH = 1.15

#: The most that a step changes by from one epoch to the next.
_MAX_STEP_CHANGE = 4

#: Limits the logarithm of a ratio that has nothing on one side.
_MAX_LOG_RATIO = 12

#: The signal is taken to be at least this share of its spread away from the answer.
_MIN_DISTANCE = 0.01

#: No dual gets less than this share of the room for steps that the greediest one gets.
_MIN_SHARE = 1e-3

#: The signal is first taken to be this share of its norm away from the answer.
_FIRST_DISTANCE = 0.3

#: The step of someone else's proximal map is changed tenfold at most so often, to find its unit.
_MAX_PROX_PROBES = 30

#: A lower bound for the curvature gives a sharp duality gap if it is this share of the upper.
_WELL_CONDITIONED = 0.01

#: A constraint may be given up after so many iterations,
_FIT_PATIENCE = 150
#: if it is missed by this share of the data,
_LARGE_VIOLATION = 1e-3
#: and the last half of the run has left this share of the violation.
_SLOW_DECREASE = 0.8


class PrimalDual(ProximalMethod):
    name = "primal-dual"
    needs_of_loss = needs_of_penalties = Ability.PROX
    backend: SaddleState

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        penalties, (n, d) = outline.objective.penalties, outline.local_shape
        duals = sum(each.dual_values(d) for each in penalties if each.pointwise is None)
        if outline.can_use_normal:
            duals += 7 * d
        return Choice(outline.path, outline.dtype.itemsize * (5 * n + 8 * d + duals), SaddleState)

    def prepare(self, spectrum: Spectrum) -> None:
        state, problem = self.backend, self.problem
        self._noise = state.data.scaled_noise(problem.noise)
        self._is_constrained = problem.objective.loss.is_constraint and state.fit is not None
        self._norms = np.sqrt([each or 1 for each in self._squared_norms(spectrum)])[:, None]
        expected = [dual.term.expected_dual_norm(dual.context) for dual in state.duals]
        #: About how large the subgradient of each term is, where that is known.
        self._slopes = [
            None if own is None else norm * own
            for norm, own in zip(self._norms, expected, strict=True)
        ]
        known = [each for each in self._slopes if each is not None]
        self._total_slope = sum(known, state.threshold_norm())
        self._loss_curvature = problem.objective.loss.typical_curvature(problem.data)
        self._inverse_steps = self._first_inverse_steps()
        state.share_steps(self._inverse_steps)
        self._convexity = _least_curvature(problem)
        self._has_gap = self._convexity >= _WELL_CONDITIONED * self._norms[0, 0] ** 2
        self._has_gap &= state.diagonal is None and not problem.objective.is_opaque
        self._epoch, self._taken = np.full(state.batch, float(_FIRST_EPOCH)), 0
        self._continues: np.ndarray | bool = False
        self._last_moved = state.zeros
        self._excesses: list[
            tuple[int, np.ndarray, np.ndarray]
        ] = []  # of the misfit, and its slope

    def _squared_norms(self, spectrum: Spectrum) -> list[float]:
        state, frame = self.backend, self.problem.frame
        uneven = self.problem.uneven_diagonal
        if state.fit and uneven is not None:
            frame = replace(frame, form=product(frame.form, diagonal(uneven**-0.5)))
        others = self.problem.split()[1]
        norms = [
            dual.squared_norm or spectrum.largest(term.operator(frame.domain), is_frame=False)
            for term, dual in zip(others, state.duals[bool(state.fit) :], strict=True)
        ]
        return [spectrum.largest(frame), *norms] if state.fit else norms

    def _first_inverse_steps(self) -> np.ndarray:
        """Return, for each dual, the size of its subgradient over the distance to be gone."""
        state, balance = self.backend, self._total_slope
        size = np.sqrt(state.squared_signal()) + np.sqrt(state.misfit_at_zero) / self._norms[0]
        size = np.where(size > 0, size, 1)
        if not balance.all():  # only smooth or foreign terms, which scale as the signal does
            is_constrained = self.problem.objective.loss.is_constraint
            balance = (
                0.1 * size * self._norms[-1 if is_constrained else 0] ** 2 * self._loss_curvature
            )
        if self._is_constrained and (opaque := self.problem.objective.penalties[-1]).is_opaque:
            balance = self._slope_of_prox(opaque, size, balance)
        slopes = [balance if own is None else own for own in self._slopes]
        return np.array(slopes) / (_FIRST_DISTANCE * size)

    def _slope_of_prox(self, term: Penalty, size: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Return the size of a term's subgradient, from a step that moves a random signal a little.

        Beside a constraint, nothing else tells what units the term is in.
        """
        state, taus = self.backend, _FIRST_DISTANCE * size / guess
        probe = np.random.default_rng(0).standard_normal(state.signal.shape)
        probe *= size[:, None] / np.sqrt(probe.shape[1])
        for _ in range(_MAX_PROX_PROBES):
            image = term.prox(probe, taus, Context(state.data, self.problem.frame.domain))
            shares = np.linalg.norm(probe - image, axis=1) / (_FIRST_DISTANCE * size)
            if (is_settled := (shares > 0.1) & (shares < 2)).all():
                break
            taus = taus * np.where(is_settled, 1, np.where(shares < 1, 10, 0.1))
        return np.where(is_settled, shares * _FIRST_DISTANCE * size / taus, guess)

    @property
    def weight(self) -> np.ndarray | None:
        if self._is_constrained:
            return equivalent_weight(self._noise, self.backend.loss_sums.squared_dual)
        return self.backend.zeros if self.problem.objective.loss.is_constraint else None

    @property
    def continues_past_tolerance(self) -> np.ndarray | bool:
        return self._continues

    def step(self, signals: Signals) -> np.ndarray:
        self._taken += 1
        last = len(self._measures) == self.options.maxiter
        ends = last or self._taken >= self._epoch[signals.moving].max()
        weight = self._taken / (self._taken + 1)
        mix = [1.0, 0.0, 0.0] if ends else [2 * weight, -weight, 1 - weight]
        primal = 1 / self._inverse_steps.sum(axis=0)
        steps = primal * signals.moving
        mixes = np.where(signals.moving[:, None], mix, [0.0, 1.0, 0.0])
        self.backend.step(steps, self._inverse_steps / self._norms**2, mixes)
        self._record(signals, self._end_epoch(signals, primal) if ends else self._measures[-1])
        # Only exact data can determine a signal to more digits, and only a judged one may stop.
        if ends and self._is_constrained:
            self._continues = super().continues_past_tolerance & (self._noise == 0)
        if ends:
            self._close_at_round_off(signals, self._at_round_off)
        return steps

    def refresh(self) -> None:
        """Every measure is already fresh."""

    def _end_epoch(self, signals: Signals, primal: np.ndarray) -> np.ndarray:
        state = self.backend
        review, size = state.review(primal, self._has_gap), np.sqrt(state.squared_signal())
        least = _MIN_DISTANCE * review.spread
        if self._has_gap:
            excess = (np.sqrt(review.gap) + review.gradient / np.sqrt(2 * self._convexity)) ** 2
            self._proved[:] = True
        else:
            distance = review.moved + self._last_moved + least
            if not self.problem.objective.loss.is_constraint:  # however short the steps have been
                distance += review.gradient / (self._norms[0] ** 2 * self._loss_curvature)
            excess = review.gap + review.gradient * distance
        rounding = size * self._total_slope  # what a relative change of each entry could cost
        self._at_round_off = (excess < state.eps * rounding) | (review.moved < state.eps * size)
        measure = self._relative(excess, review.value, SIGNAL_ROUND_OFF * rounding)
        measure += self._violation(signals)
        self._epoch *= np.where(
            measure * _SUFFICIENT_DECREASE > self._measures[-1], _EPOCH_GROWTH, 1
        )
        self._taken, self._last_moved = 0, review.moved
        self._rebalance(review, review.gradient * (review.moved + least))
        return measure

    def _violation(self, signals: Signals) -> np.ndarray:
        """Return by what share the data are missed, and end the signals that cannot meet them."""
        state, noise = self.backend, self._noise
        if not self._is_constrained:
            return state.zeros
        misfit, norm = np.sqrt(state.misfit), float(self._norms[0, 0])
        scale = np.where(noise > 0, noise, np.sqrt(state.misfit_at_zero) / 10)
        violation = share(np.maximum(misfit - noise, 0), scale)
        missed = violation > max(self.options.rtol, 1e-6)
        if (missed & signals.moving).any():
            descent = share(state.descent_of_misfit(norm**-2), norm * misfit)
            stuck = descent < IMPOSSIBLE
            signals.close(missed & stuck & signals.moving, outcomes.IMPOSSIBLE)
            self._give_up_if_not_fitting(signals, np.maximum(misfit - noise, 0), descent)
        return violation

    def _give_up_if_not_fitting(
        self, signals: Signals, excess: np.ndarray, descent: np.ndarray
    ) -> None:
        """Meeting noisy data exactly would take very long, and give only their noise."""
        count = len(self._measures)
        earlier = [each for when, *each in self._excesses if when <= count // 2]
        self._excesses.append((count, excess, descent))
        if self.options.is_default and count >= _FIT_PATIENCE and earlier:
            is_far = excess > _LARGE_VIOLATION * np.sqrt(self.backend.misfit_at_zero)
            is_slow = excess > _SLOW_DECREASE * earlier[-1][0]
            # A misfit whose gradient falls quickly will soon be proved to be the least.
            is_slow &= _SUFFICIENT_DECREASE * descent > earlier[-1][1]
            signals.close(signals.moving & is_far & is_slow, outcomes.NOT_FITTING)

    def _rebalance(self, review: Review, primal_gap: np.ndarray) -> None:
        """Share the steps by the distances gone, and favour the side that is further behind."""
        wanted = self._norms * review.duals_moved
        wanted = np.maximum(wanted, _MIN_SHARE * wanted.max(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(wanted / review.moved_by_dual / self._inverse_steps)
            behind = np.log(review.gap / primal_gap)
        logs, behind = (
            np.clip(np.nan_to_num(each), -_MAX_LOG_RATIO, _MAX_LOG_RATIO) for each in (logs, behind)
        )
        common = logs.mean(axis=0)
        # Distances alone would run away, since a shorter step also makes for a shorter way.
        factors = np.exp((logs - common) / 2 + (common + behind) / 4)
        self._inverse_steps *= np.clip(factors, 1 / _MAX_STEP_CHANGE, _MAX_STEP_CHANGE)
        self.backend.share_steps(self._inverse_steps)


def _least_curvature(problem: Problem) -> float:
    """Return a lower bound for the curvature of the squares, where their structure gives one."""
    data, loss, forms = problem.data, problem.objective.loss, []
    is_whole = not data.piecewise and (data.exact == data.summary.columns).all()
    if loss.is_squares and loss.is_smooth and is_whole and not data.summary.is_weighted:
        forms.append(problem.frame.form)
    if problem.regularizer:
        forms.append(problem.regularizer.form)
    diagonals = (form.diagonal_gram for form in forms)
    return sum(float(each.min()) for each in diagonals if each is not None)
