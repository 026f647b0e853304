"""Time to a true error of 1e-8 on DCT frames, against every peer."""

from contextlib import suppress
from functools import partial

import numpy as np
import peers
import workloads
from harness import SETTLE, Row, against, duration, fewest_iterations, race
from workloads import label

import largeframes as lf

#: Shape, the target against PyLops and SciPy, and the target against ducc0.
_ERASURES = [
    (2**20, 8, 5),
    (2**22, 8, 5),
    (2**24, 8, 5),
    (10**6, 5, None),
    (10**7, 5, None),
    ((2048, 2048), 3, None),
    ((256, 256, 256), 3, None),
    (1_000_003, 1, None),
    (2**14, 3, None),
]

#: A peer that has not reached the error by then is timed for this many iterations, in its favour.
_MOST_ITERATIONS = 120

#: Above this size, a short heat picks the two fastest of PyLops and SciPy for the full race.
_CROWDED = 2**20

_QUICK_ERASURES = [(2**20, 8, 5), ((512, 512), None, None), (2**14, 3, None)]


def _erasure_race(shape, rounds: int, wanted, pause: float = SETTLE) -> dict[str, float]:
    work = workloads.erasures(shape)
    ours, iterations = work.calibrate()
    contestants = {"ours": ours}
    chosen = {name: peer for name, peer in peers.erasure_peers(work).items() if wanted(name)}
    if work.coefficients.size > _CROWDED:
        heat = race({name: partial(peer, 3) for name, peer in chosen.items()}, 1)
        finalists = sorted(heat.keys() - {peers.EXPERT}, key=heat.get)[:2]
        chosen = {name: chosen[name] for name in chosen if name in (*finalists, peers.EXPERT)}
    for name, peer in chosen.items():
        needed = fewest_iterations(lambda k, peer=peer: work.solved_by(peer(k)), iterations)
        contestants[name] = partial(peer, needed)
    return race(contestants, rounds, pause)


def erasures(quick: bool):
    for shape, target, expert_target in _QUICK_ERASURES if quick else _ERASURES:
        n = int(np.prod(shape))
        rounds, pause = (101, 0) if n < 10**5 else (3 if quick or n > 2**20 else 7, SETTLE)
        seconds = _erasure_race(
            shape, rounds, lambda name, t=expert_target: t or name != peers.EXPERT, pause
        )
        usual = [name for name in seconds if name not in ("ours", peers.EXPERT)]
        yield against(f"erasures, {label(shape)}", seconds, target, usual)
        if expert_target:
            yield against(
                f"erasures, {label(shape)}, against ducc0", seconds, expert_target, [peers.EXPERT]
            )
    seconds = _erasure_race(2**20, 7, lambda name: name == peers.DIRECT, pause=0)
    yield against("erasures, n = 2^20, while the peer's BLAS threads still spin", seconds, None)
    seconds = _erasure_race(200, 501, lambda name: name == "PyLops cgls", pause=0)
    yield against("erasures, n = 200, against cgls", seconds, 1)
    seconds = _erasure_race(200, 501, lambda name: name != peers.EXPERT, pause=0)
    yield against("erasures, n = 200, in turn with all peers", seconds, 1)


def _iterations_needed(work: workloads.Workload, peer) -> int:
    reached = []

    def watch(y):
        reached.append(work.solved_by(y))
        if reached[-1]:
            raise StopIteration

    with suppress(StopIteration):
        peer(_MOST_ITERATIONS, watch)
    return len(reached)


def saturation(quick: bool):
    n = 2**18 if quick else 2**22
    work = workloads.saturation(n)
    contestants = {"ours": work.calibrate()[0]}
    for name, peer in peers.saturation_peers(work).items():
        contestants[name] = partial(peer, _iterations_needed(work, peer))
    seconds = race(contestants, 3)
    yield against(
        f"saturation, {label(n)}, against L-BFGS-B", seconds, None if quick else 10, ["L-BFGS-B"]
    )
    yield against(f"saturation, {label(n)}", seconds, None)


def loops(quick: bool):
    n, iterations = 2**18 if quick else 2**22, 20
    for name, work in (
        ("erasures", workloads.erasures(n)),
        ("saturation", workloads.saturation(n)),
    ):
        for method, step in (("greedy", None), ("classical", 1.0)):
            ours = partial(work.solve, method=method, relaxation=step, rtol=0, maxiter=iterations)
            theirs = partial(peers.papers_loop(work, method), iterations)
            assert np.linalg.norm(ours().x - theirs()) < 1e-12
            seconds = race({"ours": ours, "NumPy on PyLops": theirs}, 3)
            yield against(
                f"{method}, {name}, {label(n)}, {iterations} iterations",
                seconds,
                None if quick else 5,
            )


def threads(quick: bool):
    n = 2**20 if quick else 2**22
    solve, _ = workloads.erasures(n).calibrate()

    def on(count):
        with lf.threads(count):
            solve()

    seconds = race({"one": partial(on, 1), "two": partial(on, 2)}, 21)
    detail = f"two {duration(seconds['two'])}; one {duration(seconds['one'])}"
    yield Row(
        f"two threads against one, {label(n)}",
        seconds["one"] / seconds["two"],
        target=None if quick else 1.7,
        detail=detail,
    )
