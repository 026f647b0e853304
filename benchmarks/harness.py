"""Timing contestants alternately, and reporting ratios of medians."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

#: BLAS threads spin for about 0.1 s after a call. Waiting gives each contestant all the cores.
SETTLE = 0.2


class Row(NamedTuple):
    """One line of the report. A figure without a target is there for information."""

    workload: str
    figure: float
    unit: str = "times faster"
    target: float | None = None
    detail: str = ""
    at_most: bool = False

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.figure <= self.target if self.at_most else self.figure >= self.target

    def markdown(self) -> str:
        target = "" if self.target is None else f"{'≤' if self.at_most else '≥'} {self.target:g}"
        verdict = "" if self.met else " **missed**"
        cells = [self.workload, f"{self.figure:.3g} {self.unit}", target + verdict, self.detail]
        return f"| {' | '.join(cells)} |"


def race(
    contestants: dict[str, Callable[[], object]], rounds: int, pause: float = SETTLE
) -> dict[str, float]:
    """Return each contestant's median seconds. They take turns, so a slow spell hits them all."""
    seconds = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, contestant in contestants.items():
            time.sleep(pause)
            began = time.perf_counter()
            contestant()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def against(workload: str, seconds: dict[str, float], target: float | None, peers=None) -> Row:
    """Compare "ours" with the fastest of the `peers`, which are by default all the others."""
    peers = peers or [name for name in seconds if name != "ours"]
    best = min(peers, key=seconds.get)
    detail = f"ours {duration(seconds['ours'])}; {best} {duration(seconds[best])}"
    if others := [seconds[name] for name in peers if name != best]:
        detail += f"; slowest peer raced {duration(max(others))}"
    return Row(workload, seconds[best] / seconds["ours"], target=target, detail=detail)


def fewest_iterations(succeeds: Callable[[int], bool], guess: int) -> int:
    """Return the smallest count that `succeeds`, walking from a good guess."""
    if succeeds(guess):
        while guess > 1 and succeeds(guess - 1):
            guess -= 1
        return guess
    for count in range(guess + 1, guess + 200):
        if succeeds(count):
            return count
    raise RuntimeError("a contestant does not reach the required error")
