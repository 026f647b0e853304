"""dask's clients, and objects that stay on its workers. dask is imported only when it is used."""

import sys


def inside_dask_task() -> bool:
    """Return whether the caller is a task on a dask worker."""
    worker = sys.modules.get("distributed.worker")
    return hasattr(getattr(worker, "thread_state", None), "execution_state")
