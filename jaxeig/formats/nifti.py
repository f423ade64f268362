"""NIfTI images, through nibabel: volumes a slab at a time, a mask for them, and a new image."""

import contextlib
import gzip
import math
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxeig.formats.atomic import replacing

SUFFIXES = ".nii", ".nii.gz"
_SAME_PLACE = 0.01  # of a voxel: how far the corners of two grids may lie apart


class Volumes:
    """An image of shape (x, y, z, count). `slab` reads it while `opened` lasts."""

    def __init__(self, path: str) -> None:
        self.path, self.image = path, _load(path)
        shape = self.image.shape
        if len(shape) < 4 or sum(size > 1 for size in shape[3:]) != 1:
            raise ValueError(
                f"{path}: the shape is {shape}; pass an image with one volume for each coefficient"
            )
        self.grid, self.count = shape[:3], math.prod(shape[3:])
        self._data = self.image.dataobj

    @contextlib.contextmanager
    def opened(self, scratch: Path) -> Iterator[None]:
        """A slab is a piece of every volume, so a packed file is first unpacked into `scratch`."""
        with contextlib.ExitStack() as stack:
            if self.path.lower().endswith(".gz"):
                plain = stack.enter_context(tempfile.TemporaryFile(dir=scratch))
                with _reading(self.path), gzip.open(self.path) as packed:
                    shutil.copyfileobj(packed, plain, 2**20)
                plain.seek(0)
                self._data = type(self.image).from_stream(plain).dataobj
            with _reading(self.path):
                self._data[(-1,) * len(self.image.shape)]  # a file that is cut short fails at once
            yield

    def slab(self, slices: slice) -> np.ndarray:
        """Some values of z, in float32."""
        with _reading(self.path), np.errstate(over="ignore"):
            part = np.asarray(self._data[:, :, slices], np.float32)
        return part.reshape(*part.shape[:3], self.count)

    def axes(self) -> np.ndarray:
        """The direction of each axis of the array in the scanner, as orthonormal columns."""
        columns = self.image.affine[:3, :3]
        left, _, right = np.linalg.svd(columns / np.linalg.norm(columns, axis=0))
        return left @ right

    def mask(self, path: str) -> np.ndarray:
        """Where an image on the same grid is neither zero nor NaN. Its axes may be in any order."""
        orientations, image = _nibabel().orientations, _load(path)
        if len(image.shape) < 3 or math.prod(image.shape[3:]) != 1:
            raise ValueError(f"{path}: the shape is {image.shape}; a mask has one volume")
        turn = orientations.io_orientation(np.linalg.solve(self.image.affine, image.affine))
        affine = image.affine @ orientations.inv_ornt_aff(turn, image.shape[:3])
        drift = (np.linalg.solve(self.image.affine, affine) - np.eye(4))[:3]
        shape = tuple(image.shape[axis] for axis in np.argsort(turn[:, 0]))
        if shape != self.grid or not np.all(np.abs(drift) @ [*self.grid, 1] <= _SAME_PLACE):
            cause = "its affine differs" if shape == self.grid else f"its shape is {shape}"
            raise ValueError(
                f"{path}: the mask is not on the grid {self.grid} of {self.path}, as {cause}; "
                "resample it, as with `mrgrid MASK regrid -template IMAGE -interp nearest NEW`"
            )
        with _reading(path):
            values = np.asarray(image.dataobj).reshape(image.shape[:3])
        return orientations.apply_orientation(np.abs(values) > 0, turn)

    def write_like(self, path: str, array: np.ndarray) -> None:
        """Write an image on the same grid. It appears whole or not at all."""
        old = self.image.header
        image = type(self.image)(array, None)
        new = image.header
        for name in ["qform_code", "sform_code", "quatern_b", "quatern_c", "quatern_d"]:
            new[name] = old[name]
        for axis in "xyz":
            new[f"qoffset_{axis}"], new[f"srow_{axis}"] = (
                old[f"qoffset_{axis}"],
                old[f"srow_{axis}"],
            )
        new["pixdim"][:4], new["xyzt_units"] = old["pixdim"][:4], old["xyzt_units"] & 7
        try:
            with replacing(path) as stream, contextlib.ExitStack() as stack:
                target: Any = stream
                if path.lower().endswith(".gz"):
                    target = stack.enter_context(gzip.GzipFile("", "wb", 1, stream, mtime=0))
                image.to_stream(target)
        except OSError as error:  # which names no path, or that of the temporary file
            raise OSError(error.errno, error.strerror or str(error), path) from None


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError:
        raise ValueError("reading NIfTI needs nibabel; run `pip install nibabel`") from None
    return nibabel


def _load(path: str) -> Any:
    """The header, and a proxy for the array."""
    nibabel = _nibabel()
    if not path.lower().endswith(SUFFIXES):
        raise ValueError(f"{path}: the name must end in .nii or .nii.gz; `mrconvert` writes those")
    Path(path).open("rb").close()  # for the system's own message
    with _reading(path):
        image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Image) or image.get_data_dtype().kind not in "fiu":
        raise ValueError(f"{path}: this is no image of real numbers")
    if 0 in image.shape or not abs(np.linalg.det(image.affine)) > 0:
        raise ValueError(f"{path}: the image is empty, or its affine is singular")
    return image


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    nibabel = _nibabel()
    faults = nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError
    try:
        yield
    except (*faults, EOFError, OSError, ValueError, zlib.error) as error:
        if getattr(error, "errno", None):  # the system's, such as a full disk
            raise
        raise ValueError(f"{path}: this is not NIfTI, or it is cut short or damaged") from None
