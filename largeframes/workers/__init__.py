"""dask's clients, and objects that stay on its workers. dask is imported only when it is used."""
