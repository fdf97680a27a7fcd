"""Running pieces of work: locally, on Dask, and from checkpoints."""
