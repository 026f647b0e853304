"""What one solve hands to the next, on the same frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class WarmStart(NamedTuple):
    """Its arrays have one row per signal, in the caller's units."""

    signals: np.ndarray | None = None
    duals: tuple[np.ndarray | None, ...] = ()  #: of the primal-dual method, if they are held here
    inverse_steps: np.ndarray | None = None  #: that method's balance of its steps
    frame_norm: float | None = None  #: a bound that holds while the same values are erased

    def with_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> "WarmStart":
        """Return the start for other signals, whose rows `function` makes from these ones'."""
        signals, inverse_steps, *duals = (
            None if each is None else function(each)
            for each in (self.signals, self.inverse_steps, *self.duals)
        )
        return WarmStart(signals, tuple(duals), inverse_steps, self.frame_norm)

    def reweighted(self, factor: float) -> "WarmStart":
        """Return the start for priors that weigh so much more. The duals stay in balance."""
        scaled = self._replace(signals=None).with_rows(lambda rows: factor * rows)
        return scaled._replace(signals=self.signals)
