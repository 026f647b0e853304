"""What is to be solved."""

from dataclasses import dataclass, field, replace

import numpy as np

from largeframes.forms.base import count
from largeframes.forms.cosine import Cosine
from largeframes.kernels.spans import EXACT
from largeframes.model.measurements import Measurements, zero_measurements
from largeframes.model.penalties import Penalties
from largeframes.operators.maps import OperatorMap


@dataclass(frozen=True)
class Problem:
    """Minimise ``‖r‖²/2 + ‖R y‖²/2`` and any penalties; ``r`` is the distance from the data."""

    frame: OperatorMap
    data: Measurements
    regularizer: OperatorMap | None = None
    preconditioner: OperatorMap | None = None
    penalties: Penalties = field(default_factory=Penalties)

    def homogeneous(self, kept: np.ndarray, signal: int = 0) -> "Problem":
        """Return the problem of a zero signal at the real columns `kept`, weighted as `signal`."""
        data = zero_measurements(kept, self.data.targets.dtype, self.data.weights_of(signal))
        return replace(self, data=data, penalties=Penalties())

    def frame_key(self, kept: np.ndarray, signal: int) -> bytes:
        """Return a key that is the same for signals whose `homogeneous` problems are."""
        weights = self.data.weights
        own = b"" if weights is None or len(weights) == 1 else weights[signal].tobytes()
        return np.packbits(kept).tobytes() + own

    def most_determined(self, signal: int) -> int:
        """Return an upper bound for the real dimensions that a signal's exact values determine."""
        frame, exact = self.frame, int(self.data.exact[signal])
        if isinstance(frame.form, Cosine):  # the paper's problem should not pay for the rest
            return exact
        kept = self.data.kinds[signal] == EXACT
        if frame.range.parts == 2:
            kept = kept.view(np.uint16) != 0  # either part
        inputs, rank = frame.form.reach(kept)
        unread = frame.domain.size - count(inputs, frame.domain.size)
        if frame.domain.held is None:
            unread *= frame.domain.parts
        return min(exact, rank * frame.range.parts, frame.domain.dimensions - unread)
