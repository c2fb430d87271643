"""Where and in what order the work runs: dask, faults, staging and checkpoints."""
