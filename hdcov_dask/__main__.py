"""``python -m hdcov_dask``, which is the command ``hdcov``."""

from hdcov_dask.cli import main

if __name__ == "__main__":  # not in local workers, which import this module too
    main(prog_name="hdcov")
