"""`read_rois` and `write_rois`."""

from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from ...core.errors import InputError, count
from ...core.outlines import Shape
from ...core.rois import Rois, RoiSet, as_roiset
from ..arrays import load_containers, load_npy
from ..atomic import replacing
from ..files import TIFF_SUFFIXES, PathLike, existing, explained
from ..movies.read import read_movie
from .imagej import read_imagej, write_imagej
from .suite2p import plane_folders, read_suite2p_rois


def read_rois(path: PathLike, *, shape: Shape | None = None) -> xr.DataArray:
    """Read ROIs that were drawn or found in another program.

    Parameters
    ----------
    path
        ImageJ's .roi or RoiSet.zip; a suite2p folder, of one plane or several; or a label image or
        stack of masks as .tif, .png or .npy, Cellpose's _seg.npy included.
    shape
        (height, width) of the movie's frames. ImageJ's files do not store it.

    Returns
    -------
    xarray.DataArray
        Lazy boolean masks with dims (roi, y, x). Those of a volume have a coordinate ``plane``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> np.save(folder / "labels.npy", [[0, 7, 7], [3, 0, 7]])
    >>> masks = fr.read_rois(folder / "labels.npy")
    >>> masks["roi"].values.tolist(), masks.sum(["y", "x"]).values.tolist()
    ([3, 7], [1, 3])
    """
    return read_roiset(path, shape).masks()


def read_roiset(path: PathLike, shape: Shape | None, planes: int | None = None) -> RoiSet:
    """`read_rois`, as lists of pixels. With the movie's ``planes``, a stack may be of labels."""
    path = existing(path)
    if shape is not None:
        if np.shape(shape) != (2,):
            raise InputError(f"shape is {shape!r}. Give the frames' (height, width).")
        height, width = shape
        shape = (count("shape", height), count("shape", width))
    if folders := plane_folders(path):
        return read_suite2p_rois(folders, shape)
    if path.is_dir() or path.suffix.lower() in (".roi", ".zip"):
        if shape is None:
            raise InputError(f"{path} does not store the image's size. Pass shape=(height, width).")
        return read_imagej(path, shape)
    image = _image(path)
    return as_roiset(image, shape or _frame_shape(image), str(path), planes)


def _frame_shape(rois: Rois) -> Shape:
    """The last two axes. What has fewer is refused by `as_roiset`."""
    shape = getattr(rois, "shape", None) or np.shape(rois)
    height, width = (1, 1, *shape)[-2:]
    return height, width


def _image(path: Path) -> np.ndarray | da.Array:
    """The label image or the stack of masks in a file."""
    suffix = path.suffix.lower()
    if suffix in TIFF_SUFFIXES:
        stack = read_movie(path, planes=1, channels=1).data
        return stack[0] if len(stack) == 1 else stack
    with explained(path):
        if path.name.endswith("_seg.npy"):
            return np.asarray(load_containers(path)["masks"])
        if suffix == ".png":
            from PIL import Image  # it refuses images of absurd size

            with Image.open(path) as image:
                return np.asarray(image)
    if suffix == ".npy":
        return load_npy(path)
    raise InputError(
        f"{path} is not a ROI file. Give .roi, .zip, .tif, .png, .npy or a suite2p folder."
    )


def write_rois(rois: Rois, path: PathLike, *, overwrite: bool = False) -> None:
    """Write ROIs for ImageJ's ROI Manager.

    Parameters
    ----------
    rois
        A label image, or masks with dims (roi, y, x). An ROI's plane becomes its slice.
    path
        A name that ends in .zip; or in .roi, for a single ROI.
    overwrite
        Replace the file if it exists.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> import numpy as np
    >>> import napari_firing_rates as fr
    >>> folder = Path(mkdtemp())
    >>> fr.write_rois(np.array([[0, 7, 7], [3, 0, 7]]), folder / "RoiSet.zip")
    >>> fr.read_rois(folder / "RoiSet.zip", shape=(2, 3))["roi"].values.tolist()
    ['3', '7']
    """
    path = Path(path).expanduser()
    rois = as_roiset(rois, _frame_shape(rois))
    suffixes = (".zip", ".roi") if len(rois) == 1 else (".zip",)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"{path} cannot hold {len(rois)} ROIs. Name a file that ends in .zip.")
    with replacing(path, overwrite=overwrite) as draft:
        write_imagej(rois, draft)
