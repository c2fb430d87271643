"""The affine of an image, which places its voxels in space, as a coordinate of its features.

The coordinate has one value that means nothing. Its attributes go wherever the labels do: into
maps, and into converted stores.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from hdcov_dask.core.errors import InputError
from hdcov_dask.core.types import Floats

AFFINE = "affine"
VOXELS = ("i", "j", "k")

_TOLERANCE = 0.01
"""In voxels. Headers hold float32, and programs round them in their own ways."""


def image_coords(affine: Floats, shape: tuple[int, ...], **header: object) -> xr.Coordinates:
    """Return the affine, and each of x, y and z that follows one axis of the voxels alone."""
    coords: dict[Hashable, xr.Variable] = {
        AFFINE: xr.Variable((), 0, {"matrix": affine.ravel().tolist(), **header})
    }
    for name, (*steps, start) in zip("xyz", affine, strict=False):
        if np.count_nonzero(steps) == 1:
            axis = int(np.flatnonzero(steps)[0])
            coords[name] = xr.Variable(VOXELS[axis], start + steps[axis] * np.arange(shape[axis]))
    return xr.Coordinates(coords, indexes={})


def affine_of(labelled: xr.Dataset) -> Floats | None:
    """Return the 4 x 4 matrix, if these are the labels of an image."""
    matrix = labelled.variables[AFFINE].attrs.get("matrix") if AFFINE in labelled.coords else None
    return None if matrix is None else np.reshape(matrix, (4, 4))


def check_affines(one: xr.Dataset, other: xr.Dataset, whose: str = "The affines") -> None:
    """Refuse two images whose voxels lie in different places."""
    ours, theirs = affine_of(one), affine_of(other)
    if ours is None or theirs is None:
        return
    voxel = np.linalg.norm(ours[:3, :3], axis=0).min()
    reach = np.array([100, 100, 100, 1])  # a step's error adds up across the image
    if not np.all(np.abs(ours - theirs) * reach <= _TOLERANCE * voxel):
        spelled = " against ".join(str(own[:3].round(4).tolist()) for own in (ours, theirs))
        raise InputError(
            f"{whose} differ: {spelled}. Resample to one grid, as with "
            "nilearn.image.resample_to_img."
        )
