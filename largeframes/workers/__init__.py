"""Running work on dask's workers, or in this process. dask is imported only when it is used."""
