"""Dask collections that are computed wholly on the worker that needs them."""

from typing import Any

from largeframes.support.visibility import require_seen_here, witnesses_for


class Lazy:
    """Holds `values`, a tuple or a list, in which any item may be a collection or another such."""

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
