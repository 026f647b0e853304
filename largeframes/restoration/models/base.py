"""What a model declares, and what it does."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from largeframes.problem.model.result import Reconstruction
from largeframes.restoration.plane import Plane, Solver


@dataclass(frozen=True)
class Model:
    """Its fields are the arguments of `restore` that are its own, as they were given."""

    name: ClassVar[str]
    also_takes: ClassVar[tuple[str, ...]] = ()  #: the other optional arguments that it accepts
    is_for_recordings: ClassVar[bool] = False  #: then it works in blocks of time, not on planes
    is_for_series: ClassVar[bool] = False  #: then each tile chooses for itself
    leaves_out_suspects: ClassVar[bool] = False  #: see `suspects.py`; the default model does too
    fills_slices_together: ClassVar[bool] = False  #: as there may be one for every pixel
    is_global: ClassVar[bool] = False  #: whether every sample of a slice bears on every other
    is_validated: ClassVar[bool] = False  #: whether it is chosen anew for each channel

    @classmethod
    def own_arguments(cls) -> list[str]:
        return [each.name for each in fields(cls)]

    def argument(self, name: str) -> Any:
        return getattr(self, name, None)

    def check(self, shape: tuple[int, ...], dtype: Any, apart: tuple[int, ...]) -> None:
        """Refuse samples that it cannot restore."""

    def fill(self, plane: Plane, solve: Solver) -> Reconstruction:
        """Return a result whose ``x`` holds the plane's damaged samples, in C order."""
        raise NotImplementedError

    def refill(self, plane: Plane, solve: Solver) -> Reconstruction:
        """Like `fill`, for a tile whose rim is held and whose gaps may hold an earlier answer."""
        return self.fill(plane, solve)

    def unclipped(self) -> "Model":
        """Return the model for a tile, which cannot know the range of its whole slice."""
        return self

    def keeps_range(self, has_wide_holes: bool) -> bool:
        return False

    def first_guess(self) -> "Model | None":
        """Return the smooth model whose fill it starts from, if it is not smooth itself."""
        return None
