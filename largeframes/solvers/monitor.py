"""The clock and the progress bar of one whole call, however many solves that takes."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any


class Monitor:
    def __init__(self, seconds: float | None = None, bar: Any = None) -> None:
        self._deadline = math.inf if seconds is None else time.monotonic() + seconds
        self._bar, self._stage = bar, ""

    @property
    def is_out_of_time(self) -> bool:
        return self._deadline < math.inf and time.monotonic() >= self._deadline

    @contextmanager
    def searching(self, share: float) -> Iterator[None]:
        """Allow only a `share` of the time that is left."""
        deadline, now = self._deadline, time.monotonic()
        self._deadline = min(now + share * (deadline - now), deadline)
        try:
            yield
        finally:
            self._deadline, self._stage = deadline, ""

    def announce(self, stage: str) -> None:
        if self._bar is not None:
            self._stage = stage

    def expect(self, iterations: int) -> None:
        """Say that exactly so many more iterations will end the call."""
        if self._bar is not None:
            self._bar.total = self._bar.n + iterations

    def count(self, method: str, measure: Callable[[], float]) -> None:
        """Show that a method has taken an iteration."""
        if self._bar is not None:
            self._bar.set_description_str(self._stage or method, refresh=False)
            self._bar.set_postfix_str(f"residual {measure():.1e}", refresh=False)
            self._bar.update()


_IDLE = Monitor()
_current: ContextVar[Monitor] = ContextVar("largeframes_monitor")


def current_monitor() -> Monitor:
    return _current.get(_IDLE)


@contextmanager
def monitored(seconds: float | None, progress: bool) -> Iterator[None]:
    """Give this thread's solves so many `seconds`, and with `progress` a bar."""
    with ExitStack() as stack:
        bar = None
        if progress:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm())
        stack.callback(_current.reset, _current.set(Monitor(seconds, bar)))
        yield
