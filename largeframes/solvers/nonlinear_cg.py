"""Conjugate gradients for any sum of smooth terms, within any box.

The paper's step is the least point along a line, which takes no frame bounds and no further
transform. That holds for every smooth term, so the iteration is that of "cg".

An exact norm gives way to its Moreau envelope at ``K y + ε u``. After each round of steps the
multipliers ``u`` become the envelope's gradient, which is the augmented Lagrangian method.
"""

import numpy as np

from largeframes.kernels import rows
from largeframes.problem.definition import Problem
from largeframes.problem.evaluation import has_room_for_counts
from largeframes.problem.model import outcomes
from largeframes.problem.model.options import Options
from largeframes.problem.objective.term import Ability
from largeframes.solvers.backends.choose import Choice, Outline, fused_system, general_backend
from largeframes.solvers.backends.confined import ConfinedBackend
from largeframes.solvers.base import Signals, Spectrum, WarmStart
from largeframes.solvers.conjugate_gradients import ConjugateDirections
from largeframes.solvers.line import check_adjoint
from largeframes.solvers.proximal import ProximalMethod

#: The multipliers and the preconditioner are renewed after so many steps.
_ROUND = 10
_ROUGH_ROUND = 5

#: An envelope keeps its width while its gap is this multiple of a step's gain,
_BALANCE = 30
#: and otherwise changes it by this power of the imbalance, within these factors.
_RESPONSE = 0.4
_SOFTENING_RANGE = 0.25, 1.5

#: A line search ends once Newton's correction is this share of the step.
_LINE_RTOL = 0.2

#: The signal is taken to be at least this share of its norm away from the answer.
_MIN_DISTANCE = 0.005
#: A preconditioned prior leaves its gradient mostly where the way is far shorter.
_MIN_DISTANCE_UNDER_PRIOR = 0.001
#: The entries of weak columns may have far to go on a small gradient.
_MIN_DISTANCE_IF_UNEVEN = 0.1

#: Gains are judged over at least so many steps.
_RECENT = 4

#: A rough solve goes by its gains alone, and so has to take this many steps.
_MIN_ROUGH_STEPS = 10

#: Past so many steps its tolerance widens, by up to this factor. What converges that slowly lies
#: where the data say least.
_QUICK_STEPS = 30
_MAX_LENIENCE = 25

#: Its measure always falls quickly, so only a run this short takes more digits than were asked.
_SHORT_RUN = 100

#: Single precision stands in for double while the objective is this share of the data's energy.
_FINEST_IN_SINGLE = 1e-6


class NonlinearConjugateGradients(ProximalMethod):
    name = "cg"
    needs_of_loss = Ability.GRADIENT | Ability.INTERIOR
    needs_of_penalties = Ability.GRADIENT
    backend: ConfinedBackend

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str:
        objective = problem.objective
        if objective.loss.is_for_counts and (objective.box.lower < 0).any():
            return "with counts it needs a signal that is not negative"
        return ""

    @classmethod
    def choose_backend(cls, outline: Outline) -> Choice:
        system, (n, d) = fused_system(outline), outline.local_shape
        reason = system if isinstance(system, str) else f"{cls.name} has no fused passes"
        choice = general_backend(outline, reason, is_confined=True)
        path = choice.path if outline.objective.has_only_squares else outline.path
        return choice._replace(path=path, size=choice.size + outline.dtype.itemsize * (n + 4 * d))

    def prepare(self, spectrum: Spectrum) -> None:
        self._frame_curvature = spectrum.frame_curvature
        if any(getattr(each, "smoothing", 0) for each in self.problem.objective.penalties):
            self.advice = "A larger smoothing, or none at all, may need fewer iterations."

    def resume(self, start: WarmStart) -> None:
        self.backend.begin(self._frame_curvature, start.multipliers)
        self._directions = ConjugateDirections(self.backend)
        self._gains: list[np.ndarray] = []
        self._values = [self.backend.objective / 2]

    def hand_over(self) -> WarmStart:
        return WarmStart(multipliers=tuple(each.saved() for each in self.backend.penalties))

    @property
    def continues_past_tolerance(self) -> np.ndarray | bool:
        is_short = self.options.is_rough or len(self._measures) <= _SHORT_RUN
        return is_short and super().continues_past_tolerance

    def step(self, signals: Signals) -> np.ndarray:
        backend, count = self.backend, len(self._measures)
        backend.set_direction(self._directions.momenta())
        if count == 1:
            check_adjoint(backend, signals, rows.dot(backend.direction, backend.spare))
        steps = np.where(signals.moving, backend.line_search(signals.moving, _LINE_RTOL), 0)
        self._gains.append(steps * backend.slope)
        is_early = self.options.is_rough and count <= _QUICK_STEPS
        if ends_round := count % (_ROUGH_ROUND if is_early else _ROUND) == 0:
            self._renew_multipliers()
        backend.advance(steps, renews=ends_round)
        self._values.append(backend.objective / 2)
        self._record(signals, self._measure())
        self._close_at_round_off(signals, self._at_round_off)
        if backend.dtype.itemsize < self.options.precision:
            is_too_fine = backend.objective < _FINEST_IN_SINGLE * backend.misfit_at_zero
            signals.close(is_too_fine & (backend.misfit_at_zero > 0), outcomes.STALLED)
        return steps

    def _renew_multipliers(self) -> None:
        """A narrower envelope closes its gap sooner, and a wider one is minimised sooner."""
        lag = _BALANCE * np.mean(self._gains[-_RECENT:], axis=0)
        if not self.options.is_rough:  # steps that gain little may only be too stiff
            lag = np.maximum(lag, 2 * self._hidden(np.sqrt(self.backend.squared_gradient)))
        for penalty in self.backend.penalties:
            if penalty.has_multipliers:
                imbalance = rows.ratio(lag, np.abs(penalty.gap + self.backend.zeros))
                factors = np.where(imbalance > 0, imbalance, 1) ** _RESPONSE
                penalty.softening = np.clip(factors, *_SOFTENING_RANGE)

    def refresh(self) -> None:
        if self.options.is_rough:  # its few steps cannot have drifted
            return
        self.backend.refresh()
        self._directions.restart()
        self._measures[-1] = self._measure()

    def close_converged(self, signals: Signals, chosen: np.ndarray) -> None:
        """The loss for counts is continued beyond its domain, where the answer must not lie."""
        if self.problem.objective.loss.is_for_counts and (chosen & signals.open).any():
            self.backend.applications += 1
            is_outside = ~has_room_for_counts(self.problem, self.backend.signals())
            signals.close(chosen & is_outside, outcomes.DRIFTING)
        super().close_converged(signals, chosen)

    def _hidden(self, gradient: np.ndarray) -> np.ndarray:
        """Return what a `gradient` of this norm could still gain, though the steps show nothing."""
        has_prior = not self.problem.objective.has_only_squares
        distance = _MIN_DISTANCE_UNDER_PRIOR if has_prior else _MIN_DISTANCE
        if self.backend.preconditioner.is_uneven:
            distance = _MIN_DISTANCE_IF_UNEVEN
        return gradient * distance * np.sqrt(self.backend.squared_size)

    def _measure(self) -> np.ndarray:
        """Conjugate gradients gain more in the last third of a run than is left to gain."""
        backend, size = self.backend, np.sqrt(self.backend.squared_size)
        round_off = 2 * backend.eps * backend.largest_curvature * size
        gradient = self._less_round_off(np.sqrt(backend.squared_gradient), round_off)
        value, count = np.maximum(backend.objective, 0) / 2, len(self._values)
        recent = self._values[-max(count // 3, _RECENT) - 1 :]
        gain = np.abs(recent[0] - np.minimum(recent[-1], recent[len(recent) // 2]))
        hidden = (
            value * (count <= _MIN_ROUGH_STEPS) if self.options.is_rough else self._hidden(gradient)
        )
        unsolved = np.maximum(gain, hidden) * (gradient > 0) + backend.pending
        excess = np.maximum(unsolved, np.abs(backend.gap))
        if self.options.is_rough:
            excess /= np.clip(count / _QUICK_STEPS, 1, _MAX_LENIENCE**0.5) ** 2
        return self._relative(excess, value)


class ProjectedConjugateGradients(NonlinearConjugateGradients):
    name = "projected-cg"
    needs_of_penalties = Ability.GRADIENT | Ability.LIMITS


class Multipliers(NonlinearConjugateGradients):
    name = "multipliers"
    needs_of_penalties = Ability.GRADIENT | Ability.LIMITS | Ability.ENVELOPE
