"""Reading a ``client`` argument: a client, a scheduler's address, or None for the active client."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from largeframes.support.workers import inside_dask_task

_CONNECT_SECONDS = 5


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yield a ``distributed.Client``, or None if the work is to be done in this process."""
    client = _active_client() if client is None else client
    if isinstance(client, str):
        with _connect(client) as connection:
            yield connection
        return
    if client is not None:
        _check(client)
    yield client


def _check(client: Any) -> None:
    from distributed import Client

    if not isinstance(client, Client):
        raise TypeError(
            f"client must be a distributed.Client or a scheduler's address, got {client!r}"
        )
    if client.asynchronous:
        raise TypeError(
            "client is asynchronous, and this call blocks; make it in a thread, with the "
            "scheduler's address as client"
        )


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"client: no dask scheduler answers at {address}; check the address, and that "
            f"`dask scheduler` runs there ({error})"
        ) from None


def _active_client() -> Any:
    # A task that waited for other tasks could hold the very thread that they need.
    if "distributed" not in sys.modules or inside_dask_task():
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


@contextmanager
def large_messages() -> Iterator[None]:
    """Silence dask's advice to scatter. Scattered data dies with its worker."""
    import dask

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        yield
