"""Objects that stay on workers from call to call, and are built again if their worker is lost.

A *slot* is one thread of one worker. The objects are not results of tasks, since dask may copy
those or write them to disk, and these change in place.
"""

import time
import uuid
import weakref
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from largeframes.support.visibility import require_seen_here, witnesses_for
from largeframes.support.workers.clients import connected, large_messages

#: This process's objects, by their owner's name and their slot.
_kept: dict[tuple[str, int], Any] = {}

#: How often to check that a silent worker is still there.
_POLL_SECONDS = 0.5

_RESTART_SECONDS = 5.0  #: for which a lost worker is given to come back
_NO_WORKER_SECONDS = 120.0  #: for which a cluster without workers is waited for

#: A slot that is lost this often in one call is taken to kill its workers.
_MAX_LOSSES = 5

#: A function, and then its arguments.
Call = tuple[Any, ...]


class Lazy:
    """Nested tuples or lists of dask collections, to be computed on the worker that needs them."""

    def __init__(self, values: Any) -> None:
        self.held: list[Any] = []  #: the keys of results on the cluster that they are made from
        self._values = self._culled(values)
        self._witnesses = witnesses_for(self._values)

    def _culled(self, value: Any) -> Any:
        """Leave only the tasks that are needed, as a slice of an array holds all of the array's."""
        import dask
        from dask.core import flatten
        from dask.highlevelgraph import HighLevelGraph
        from distributed import futures_of

        if type(value) in (tuple, list):
            return type(value)(map(self._culled, value))
        if not dask.is_dask_collection(value):
            return value
        graph = value.__dask_graph__()
        if isinstance(graph, HighLevelGraph):
            graph = graph.cull(set(flatten(value.__dask_keys__())))
        tasks = dict(graph)
        needed = {key for task in tasks.values() for key in getattr(task, "dependencies", ())}
        self.held += {future.key for future in futures_of(tasks)} | (needed - set(tasks))
        rebuild, args = value.__dask_postpersist__()
        return rebuild(tasks, *args)

    def compute(self, results: list[Any] | None = None) -> Any:
        """Return the values, given the `results` that are `held`."""
        import dask

        require_seen_here(self._witnesses)
        if results is None and self.held:  # the slot is here, but the data is on a cluster
            return dask.compute(self._values)[0]

        def get(graph: Any, keys: Any, **_: Any) -> Any:
            pairs = zip(self.held, results or [], strict=True)
            known = {key: (dask.core.literal(value),) for key, value in pairs}
            return dask.get(dict(graph.__dask_graph__()) | known, keys)

        return dask.compute(self._values, scheduler=get)[0]


class _Kept(NamedTuple):
    """Stands for a kept object among the arguments of a call."""

    name: str


class _Message:
    """A call, in which dask is to look for no tasks."""

    def __init__(self, slot: int, call: Call, keep_as: str | None) -> None:
        self.slot, self.keep_as = slot, keep_as
        self.call = [_Kept(each.name) if isinstance(each, Residents) else each for each in call]


class _LostError(Exception):
    """A worker has gone, or has been restarted without what it kept."""


def _deliver(message: _Message, *more: Any) -> Any:
    try:
        function, *args = (
            _kept[each.name, message.slot] if isinstance(each, _Kept) else each
            for each in message.call
        )
    except KeyError:
        raise _LostError from None
    result = function(*args, *more)
    if message.keep_as is None:
        return result
    _kept[message.keep_as, message.slot] = result
    return None


def _forget(name: str) -> None:
    for key in list(_kept):
        if key[0] == name:
            _kept.pop(key, None)


async def _forget_on_workers(client: Any, name: str) -> None:
    """This is no task, as the scheduler warns of those that are pending when it closes."""
    with suppress(Exception):  # a cluster that has closed has forgotten too
        await client.run(_forget, name, on_error="ignore")


class Slots:
    """At most `most` slots on the workers of `client`. Without one, there is one slot here."""

    def __init__(self, client: Any, most: int) -> None:
        connection = ExitStack()
        self.client = connection.enter_context(connected(client))
        self._closing = weakref.finalize(self, connection.close)
        self.addresses = [""] if self.client is None else self._spread(most)
        self.moves = [0] * len(self.addresses)  #: how often each slot has been lost

    def __len__(self) -> int:
        return len(self.addresses)

    def _threads(self) -> dict[str, int]:
        """Return the threads of each worker, once there is one."""
        deadline = time.monotonic() + _NO_WORKER_SECONDS
        while not (threads := self.client.nthreads()):
            if time.monotonic() > deadline:
                raise ConnectionError(
                    f"client has had no worker for {_NO_WORKER_SECONDS:.0f} seconds"
                )
            time.sleep(_POLL_SECONDS / 5)
        return threads

    def _spread(self, most: int) -> list[str]:
        places = [(n, address) for address, count in self._threads().items() for n in range(count)]
        return [address for _, address in sorted(places)[:most]]

    def move(self, slot: int) -> None:
        """Give a lost slot the least busy worker. One that restarts is worth a short wait."""
        deadline = time.monotonic() + _RESTART_SECONDS
        taken = Counter(self.addresses[:slot] + self.addresses[slot + 1 :])
        while True:
            load, address = min((taken[each] / n, each) for each, n in self._threads().items())
            if load < 1 or time.monotonic() > deadline:
                break
            time.sleep(_POLL_SECONDS / 5)
        self.addresses[slot] = address
        self.moves[slot] += 1

    def send(self, calls: dict[int, Call], keep_as: str | None) -> dict[int, Any]:
        """Make one call on each of these slots at once. Those that are lost give no answer.

        A call may end with a `Lazy` value, which is computed on its slot.
        """
        if self.client is None:
            return {slot: _deliver(_Message(slot, call, keep_as)) for slot, call in calls.items()}
        with large_messages():
            futures = {slot: self._submit(slot, call, keep_as) for slot, call in calls.items()}
        answers = {}
        for slot, future in futures.items():
            with suppress(_LostError):
                answers[slot] = self._answer(future, self.addresses[slot])
        return answers

    def _submit(self, slot: int, call: Call, keep_as: str | None) -> Any:
        from distributed import Future

        lazy = [each for each in call[-1:] if isinstance(each, Lazy)]
        held: list[list[Future]] = [[Future(key, self.client) for key in e.held] for e in lazy]
        message, key = _Message(slot, call, keep_as), f"split-{uuid.uuid4().hex}"
        return self.client.submit(_deliver, message, *held, key=key, workers=self.addresses[slot])

    def _answer(self, future: Any, address: str) -> Any:
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
            except KilledWorker:
                raise _LostError from None
            except TimeoutError:
                if future.status == "error" and isinstance(future.exception(), TimeoutError):
                    raise
                if address not in self.client.nthreads():
                    raise _LostError from None

    def forget(self, name: str) -> None:
        """Drop an owner's objects. The garbage collector calls this, so it must not wait."""
        _forget(name)
        if self.client is not None and self.client.status == "running":
            self.client.loop.add_callback(_forget_on_workers, self.client, name)


class Residents:
    """One object on each slot: what the call that `recipe` returns for that slot makes there.

    Among the arguments of any call, other residents of the same slots stand for their object.
    """

    def __init__(self, slots: Slots, recipe: Callable[[int], Call]) -> None:
        self.slots, self.name, self._recipe = slots, uuid.uuid4().hex, recipe
        self._built = [-1] * len(slots)  # the slot's number of moves at that time
        weakref.finalize(self, slots.forget, self.name).atexit = False

    def derive(self, function: Callable[..., Any], *args: Any) -> "Residents":
        """Return the residents ``function(object, *args)``."""
        return Residents(self.slots, lambda _: (function, self, *args))

    def each(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``function(object, *args)`` from every slot, in one round."""
        return self.each_with(function, [args] * len(self.slots))

    def each_with(self, function: Callable[..., Any], own_args: list[tuple]) -> list[Any]:
        """Like `each`, with other arguments for every slot."""
        waiting = {slot: (function, self, *args) for slot, args in enumerate(own_args)}
        answers: dict[int, Any] = {}
        for _ in range(_MAX_LOSSES):
            answers |= _send_when_built(self.slots, waiting, None)
            waiting = {slot: call for slot, call in waiting.items() if slot not in answers}
            if not waiting:
                return [answers[slot] for slot in range(len(own_args))]
            for slot in waiting:
                self.slots.move(slot)
        raise RuntimeError(
            f"a share of the blocks lost its worker {_MAX_LOSSES} times in a row. It may need "
            "more memory than a worker has; use more workers, or larger ones"
        )

    def build(self, chosen: list[int]) -> list[int]:
        """Build what is missing on the `chosen` slots, and return those that were not lost."""
        moves = self.slots.moves
        missing = {slot: self._recipe(slot) for slot in chosen if self._built[slot] != moves[slot]}
        for slot in _send_when_built(self.slots, missing, self.name) if missing else ():
            self._built[slot] = moves[slot]
        return [slot for slot in chosen if self._built[slot] == moves[slot]]


def _send_when_built(slots: Slots, calls: dict[int, Call], keep_as: str | None) -> dict[int, Any]:
    ready = list(calls)
    for each in next(iter(calls.values())):
        if isinstance(each, Residents):
            ready = each.build(ready)
    return slots.send({slot: calls[slot] for slot in ready}, keep_as)
