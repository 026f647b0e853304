"""Sending a large object to each worker once."""

import threading
from typing import Any

import cloudpickle

from largeframes.support.visibility import Witness, require_seen_here
from largeframes.support.workers.clients import large_messages


class Broadcast:
    """Travels as bytes, and is opened once in each process, which must see the input."""

    def __init__(self, pickled: bytes | None, content: Any = None) -> None:
        self._pickled, self._content = pickled, content
        self.lock = threading.RLock()  #: for a content that threads cannot share
        self.cancelled = threading.Event()  #: set in the client when no more results are wanted

    def __reduce__(self) -> tuple[Any, ...]:
        return Broadcast, (self._pickled, None if self._pickled else self._content)

    def __sizeof__(self) -> int:
        return len(self._pickled or b"")

    def open(self) -> Any:
        if self._content is None and self._pickled:
            with self.lock:
                if self._content is None:
                    content, witnesses = cloudpickle.loads(self._pickled)
                    require_seen_here(witnesses)
                    self._content = content
        return self._content


def broadcast(client: Any, name: str, content: Any, witnesses: list[Witness]) -> Any:
    """Return the future of a `Broadcast`; `name` is that of the argument in it."""
    try:
        pickled = cloudpickle.dumps((content, witnesses))
    except Exception as error:
        raise TypeError(f"{name} cannot be sent to the cluster's workers: {error}") from error
    with large_messages():
        return client.submit(Broadcast, pickled, pure=False)
