"""Independent trials over a parameter grid, run by dask and stored in Zarr."""
