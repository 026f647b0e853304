"""What is to be solved."""

from dataclasses import dataclass, replace

import numpy as np

from largeframes.model.measurements import Measurements, zero_measurements
from largeframes.operators.maps import OperatorMap


@dataclass(frozen=True)
class Problem:
    """Minimise ``‖r‖² + ‖R y‖²``, with ``r`` the distance of ``T y`` from the data's intervals."""

    frame: OperatorMap
    data: Measurements
    regularizer: OperatorMap | None = None
    preconditioner: OperatorMap | None = None

    def homogeneous(self, kept: np.ndarray) -> "Problem":
        """Return the problem of one zero signal, measured at the real columns `kept`."""
        return replace(self, data=zero_measurements(kept, self.data.targets.dtype))
