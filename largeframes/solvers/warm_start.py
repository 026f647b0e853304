"""What one solve hands to the next, on the same frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class WarmStart(NamedTuple):
    """Its arrays have one row per signal, in the caller's units."""

    signals: np.ndarray | None = None
    duals: tuple[np.ndarray | None, ...] = ()  #: of the primal-dual method, if they are held here
    inverse_steps: np.ndarray | None = None  #: that method's balance of its steps
    #: Of conjugate gradients: what the carrier of each penalty has saved.
    multipliers: tuple[tuple[np.ndarray, np.ndarray] | None, ...] = ()
    #: What has been found out about the frame. It holds while the same values are erased.
    known: dict[Any, Any] | None = None

    def with_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> "WarmStart":
        """Return the start for other signals, whose rows `function` makes from these ones'."""
        signals, inverse_steps, *duals = (
            None if each is None else function(each)
            for each in (self.signals, self.inverse_steps, *self.duals)
        )
        multipliers = tuple(
            each and (function(each[0]), function(each[1])) for each in self.multipliers
        )
        return WarmStart(signals, tuple(duals), inverse_steps, multipliers, self.known)

    def reweighted(self, factor: float) -> "WarmStart":
        """Return the start for priors that weigh so much more. The duals stay in balance."""
        scaled = self._replace(signals=None, multipliers=()).with_rows(lambda rows: factor * rows)
        return scaled._replace(signals=self.signals, multipliers=self.multipliers)
