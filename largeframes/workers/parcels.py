"""Sending a large object to each worker once."""

import threading
from typing import Any

import cloudpickle

from largeframes.workers.clients import large_messages


class Parcel:
    """Travels as bytes, and is opened once in each process."""

    def __init__(self, pickled: bytes | None, content: Any = None) -> None:
        self._pickled, self._content = pickled, content
        self.lock = threading.RLock()  #: for a content that threads cannot share

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._pickled, None if self._pickled else self._content)

    def __sizeof__(self) -> int:
        return len(self._pickled or b"")

    def open(self) -> Any:
        if self._content is None and self._pickled:
            with self.lock:
                if self._content is None:
                    self._content = cloudpickle.loads(self._pickled)
        return self._content


def pickled(name: str, content: Any) -> bytes:
    try:
        return cloudpickle.dumps(content)
    except Exception as error:
        raise TypeError(f"{name} cannot be sent to the cluster's workers: {error}") from error


def ship(client: Any, name: str, content: Any) -> Any:
    """Return the future of a `Parcel`, or without a client the parcel itself."""
    if client is None:
        return Parcel(None, content)
    with large_messages():
        return client.submit(Parcel, pickled(name, content), pure=False)
