"""Statistical inference on data with few samples and up to a billion features."""

import lazy_loader
import wrapt

# So that `hdcov --help` needs no NumPy, the public names (listed in __init__.pyi) load on first
# use, and the accessor is registered as soon as anyone has imported xarray.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("hdcov-dask")
    return _public(name)


wrapt.register_post_import_hook("hdcov_dask.accessor:register", "xarray")
