"""Telling each ROI's light from its neighbours', by weighted least squares.

Around a ROI, a frame's difference from the mean image is modelled as

    own · a(y, x)  +  Σⱼ neighbourⱼ · aⱼ(y, x)  +  light(y, x) · (neuropil + slopes · (y, x)),

where the a are footprints. Neighbours are the other ROIs, and whatever else `find_sources` sees
firing there. The solution is linear in the pixels, so it comes down to two filters for each ROI:
one gives all that changes in the ROI apart from its neighbours, and one the neuropil around it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numba
import numpy as np
from scipy import ndimage, sparse

from ...core.chunked import blocks
from ...core.feedback import progress
from ...core.rois import RoiSet, Shape
from ..condensed import Condensed, smoothed
from ..sources import Source, find_sources

# The space around a ROI
_DIAMETERS = (4.0, 30.0)  # pixels. ROIs outside this range are hardly cell bodies.
BLUR = 0.09  # diameters: the σ by which a cell's light spills over its outline
_BLUR_REACH = 3  # σ, beyond which a pixel is clear of that light
_NEAR_ROI = 2  # σ, within which the blurred outline already accounts for a cell's light
REACH = 1.3  # diameters around a ROI in which its neuropil is measured

# The light in each pixel
_DARKEST = 1  # percentile of the mean image that is taken for no light at all
_LIGHT_FLOOR = 0.1  # of the mean image's range: the darkest pixels still have some light and noise

# Neighbours
_SAME_CELL = 0.5  # of the smaller of a source and a ROI. If they share more, they are one cell.
_MOST_NEIGHBOURS = 60  # which bounds the work for a ROI that spans the field
_SHARED_PIXEL_VARIANCE = 8.0  # in units of shot noise: a neighbour's footprint is never exact
_RIDGE = 1e-4  # of each term's own sum of squares, so that equal footprints can be solved for

_LEAST_IN_VIEW = 0.3  # of a filter. With less of the ROI in view, its value is missing.


class Patch(NamedTuple):
    """Values on some pixels of a frame."""

    pixels: np.ndarray  # flat indices
    values: np.ndarray


class Filters(NamedTuple):
    """One ROI's two filters. Each gives 1 when the frame grows by ``light``."""

    box: tuple[slice, slice]
    inside: np.ndarray
    around: np.ndarray


class Levels(NamedTuple):
    """How bright one ROI and its surround are on average."""

    inside: float  # counts
    around: float
    dark: float  # counts in the darkest part of the field
    light_inside: float  # counts that a unit of the filter stands for
    light_around: float


def unmix(
    frames: da.Array, movie: Condensed, rois: RoiSet, frame_rate: float | None
) -> tuple[da.Array, list[Levels]]:
    """The outputs of the filters, lazily, as (time, roi, inside or around); and the levels."""
    rois = _without_weightless_pixels(rois)
    areas = [len(pixels) for pixels in rois.pixels]
    diameter = float(np.clip(2 * math.sqrt(np.median(areas) / math.pi), *_DIAMETERS))
    known = np.isfinite(movie.mean)
    mean = np.where(known, movie.mean, 0)
    light, dark = _light(movie.mean, diameter)
    scene = _Scene(rois, light, diameter, find_sources(movie, diameter, frame_rate), movie.noise)

    is_clear = ndimage.distance_transform_edt(rois.labels() == 0) > _BLUR_REACH * BLUR * diameter
    all_filters = []
    levels = []
    for i, pixels in enumerate(rois.pixels):
        progress("Separating neighbours", i / len(rois))
        filters = scene.filters(i)
        all_filters.append(filters)
        seen = pixels[known.flat[pixels]]
        around = filters.around.clip(0) * is_clear[filters.box]
        if not around.any():
            around = np.abs(filters.around)
        levels.append(
            Levels(
                inside=_average(mean.flat[seen], np.ones(len(seen))),
                around=_average(mean[filters.box], around),
                dark=dark,
                light_inside=_average(light.flat[seen], np.ones(len(seen))),
                light_around=_average(light[filters.box], around),
            )
        )
    return _filtered(frames, mean, light, all_filters), levels


def _without_weightless_pixels(rois: RoiSet) -> RoiSet:
    """The ROIs without their pixels of no weight. One with no other pixels gets even weights."""
    if rois.weights is None:
        return rois
    pixels = []
    weights = []
    for own_pixels, own_weights in zip(rois.pixels, rois.weights, strict=True):
        kept = own_weights > 0
        if kept.any():
            pixels.append(own_pixels[kept])
            weights.append(own_weights[kept])
        else:
            pixels.append(own_pixels)
            weights.append(np.ones(len(own_pixels)))
    return replace(rois, pixels=pixels, weights=weights)


def _average(values: np.ndarray, weights: np.ndarray) -> float:
    """A weighted mean, or NaN if nothing has any weight."""
    if not weights.any():
        return math.nan
    return float(np.average(values, weights=weights))


def _light(mean: np.ndarray, diameter: float) -> tuple[np.ndarray, float]:
    """The light in each pixel, whatever the detector's offset; and the counts of the darkest."""
    known = np.isfinite(mean)
    if not known.any():
        return np.zeros(mean.shape), math.nan
    smooth = smoothed(mean, known, BLUR * diameter)
    dark, bright = np.percentile(smooth[known], [_DARKEST, 100 - _DARKEST])
    floor = _LIGHT_FLOOR * (bright - dark)
    if floor == 0:  # an even image, for which any light will do
        floor = 1.0
    return np.where(known, np.maximum(smooth - dark, 0) + floor, 0), float(dark)


class _Scene:
    """All that shines in one plane: the ROIs first, then the other sources."""

    def __init__(
        self,
        rois: RoiSet,
        light: np.ndarray,
        diameter: float,
        sources: list[Source],
        noise: np.ndarray,
    ) -> None:
        self.rois = rois
        self.light = light
        self.reach = math.ceil(REACH * diameter)
        # The share of a pixel that each thing takes up, and the light that it puts there.
        self.covers = [_blurred(pixels, rois.shape, BLUR * diameter) for pixels in rois.pixels]
        self.footprints = [self._footprint(i) for i in range(len(rois))]
        # Where a cell reaches beyond its ROI, there is no neuropil to be measured.
        self.spill = np.zeros(rois.shape, bool)
        members = _members(rois)
        areas = np.array([len(pixels) for pixels in rois.pixels])
        for source in sources:
            core = source.core()
            shared = members[core].sum(axis=0)
            if np.any(shared > _SAME_CELL * np.minimum(areas, len(core))):
                self.spill.flat[core] = True
            elif source.is_compact(diameter):
                in_counts = source.footprint * np.nan_to_num(noise.flat[source.pixels], posinf=0)
                self.covers.append(Patch(source.pixels, source.footprint))
                self.footprints.append(Patch(source.pixels, in_counts))
        self.spill &= (
            ndimage.distance_transform_edt(rois.labels() == 0) > _NEAR_ROI * BLUR * diameter
        )
        self.bounds = np.array([_bounds(cover.pixels, rois.shape) for cover in self.covers])

    def _footprint(self, roi: int) -> Patch:
        """A ROI's own weights, if it has any; or else its share of the light."""
        if self.rois.weights is not None and np.ptp(self.rois.weights[roi]) > 0:
            return Patch(self.rois.pixels[roi], self.rois.weights[roi])
        cover = self.covers[roi]
        return Patch(cover.pixels, cover.values * self.light.flat[cover.pixels])

    def _neighbours(self, roi: int, box: tuple[slice, slice]) -> np.ndarray:
        """What else reaches into the box, the nearest first."""
        rows, columns = box
        top, bottom, left, right = self.bounds.T
        touches = (top < rows.stop) & (bottom > rows.start)
        touches &= (left < columns.stop) & (right > columns.start)
        touches[roi] = False
        near = np.flatnonzero(touches)
        distance = np.linalg.norm(self.bounds[near] - self.bounds[roi], axis=1)
        order = np.lexsort([*self.bounds[near].T, distance])  # A tie goes by place.
        return near[order[:_MOST_NEIGHBOURS]]

    def filters(self, roi: int) -> Filters:
        """Solve the model in a box around the ROI."""
        shape = self.rois.shape
        pixels = self.rois.pixels[roi]
        box = _box(pixels, shape, self.reach)
        light = self.light[box]
        in_roi = _on_box(Patch(pixels, np.ones(len(pixels))), shape, box) * light > 0
        own = _on_box(self.footprints[roi], shape, box)
        if not own[in_roi].any():  # nothing was recorded there
            return Filters(box, np.zeros(light.shape), np.zeros(light.shape))
        own *= light[in_roi].mean() / own[in_roi].mean()

        # Shot noise has a variance in proportion to the light.
        weights = np.divide(~self.spill[box], light, out=np.zeros(light.shape), where=light > 0)
        weights *= np.exp(-((ndimage.distance_transform_edt(~in_roi) / self.reach) ** 2))
        y, x = np.mgrid[: light.shape[0], : light.shape[1]]
        terms = [own, light, light * (y - y[in_roi].mean()), light * (x - x[in_roi].mean())]
        shared = np.zeros(light.shape)
        for other in self._neighbours(roi, box):
            terms.append(_on_box(self.footprints[other], shape, box))
            shared += _on_box(self.covers[other], shape, box) ** 2
        weights /= 1 + _SHARED_PIXEL_VARIANCE * shared

        design = np.reshape(terms, (len(terms), -1))
        weighted = design * weights.ravel()
        normal = weighted @ design.T
        normal += np.diag(_RIDGE * np.diag(normal) + np.finfo(float).tiny)
        cell, neuropil = np.linalg.solve(normal, weighted)[:2].reshape(2, *light.shape)
        return Filters(box, inside=cell + neuropil, around=neuropil)


def _members(rois: RoiSet) -> sparse.csr_array:
    """(pixel, roi): 1 where the pixel is the ROI's. A label image would hide ROIs that overlap."""
    pixels = np.concatenate(rois.pixels)
    owners = np.repeat(np.arange(len(rois)), [len(own) for own in rois.pixels])
    entries = (np.ones(len(pixels)), (pixels, owners))
    return sparse.csr_array(entries, shape=(math.prod(rois.shape), len(rois)))


def _bounds(pixels: np.ndarray, shape: Shape) -> tuple[int, int, int, int]:
    """Top, bottom, left and right; the bottom and right ones are just outside."""
    y, x = np.divmod(pixels, shape[1])
    return int(y.min()), int(y.max()) + 1, int(x.min()), int(x.max()) + 1


def _box(pixels: np.ndarray, shape: Shape, margin: int) -> tuple[slice, slice]:
    """The rows and columns around some pixels, with a margin as far as the frame allows."""
    top, bottom, left, right = _bounds(pixels, shape)
    rows = slice(max(top - margin, 0), min(bottom + margin, shape[0]))
    columns = slice(max(left - margin, 0), min(right + margin, shape[1]))
    return rows, columns


def _on_box(patch: Patch, shape: Shape, box: tuple[slice, slice]) -> np.ndarray:
    """The part of a patch that lies in the box, as an image."""
    rows, columns = box
    y, x = np.divmod(patch.pixels, shape[1])
    within = (y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)
    image = np.zeros((rows.stop - rows.start, columns.stop - columns.start))
    image[y[within] - rows.start, x[within] - columns.start] = patch.values[within]
    return image


def _blurred(pixels: np.ndarray, shape: Shape, sigma: float) -> Patch:
    """The mask of some pixels, under a Gaussian blur."""
    box = _box(pixels, shape, math.ceil(_BLUR_REACH * sigma))
    rows, columns = box
    mask = _on_box(Patch(pixels, np.ones(len(pixels))), shape, box)
    image = ndimage.gaussian_filter(mask, sigma, truncate=_BLUR_REACH)
    y, x = np.nonzero(image)
    return Patch((y + rows.start) * shape[1] + x + columns.start, image[y, x])


def _filtered(
    frames: da.Array, mean: np.ndarray, light: np.ndarray, filters: list[Filters]
) -> da.Array:
    """`_apply_filters` to every frame, lazily."""
    boxes = [(y.start, y.stop, x.start, x.stop) for y, x in (own.box for own in filters)]
    apply = partial(
        _filter_block,
        mean=mean.astype(np.float32),
        light=light.astype(np.float32),
        boxes=np.array(boxes),
        inside=np.concatenate([own.inside.ravel() for own in filters], dtype=np.float32),
        around=np.concatenate([own.around.ravel() for own in filters], dtype=np.float32),
    )
    chunks = (frames.chunks[0], len(filters), 2)
    return frames.map_blocks(apply, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))


def _filter_block(block: np.ndarray, **filters: np.ndarray) -> np.ndarray:
    """`_apply_filters` to one block, of any dtype."""
    return _apply_filters(blocks.as_columns(block).reshape(block.shape), **filters)


@numba.njit(nogil=True, cache=True, fastmath={"reassoc"})
def _apply_filters(
    frames: np.ndarray,
    mean: np.ndarray,
    light: np.ndarray,
    boxes: np.ndarray,
    inside: np.ndarray,
    around: np.ndarray,
) -> np.ndarray:
    """Each filter's output in each frame, scaled up for the part of it that is out of view."""
    outputs = np.full((len(frames), len(boxes), 2), np.nan, np.float32)
    start = 0
    for roi, (top, bottom, left, right) in enumerate(boxes):
        # The box is laid out in one line, which is far quicker to sum than its short rows.
        own_mean = mean[top:bottom, left:right].flatten()
        own_light = light[top:bottom, left:right].flatten()
        own_inside = inside[start:]
        own_around = around[start:]
        start += len(own_mean)
        values = np.empty_like(own_mean)
        for t in range(len(frames)):
            for y in range(bottom - top):
                first = y * (right - left)
                for x in range(right - left):  # unsigned numbers index faster
                    values[np.uint64(first + x)] = frames[t, top + y, np.uint64(left + x)]
            inside_sum = inside_in_view = around_sum = around_in_view = np.float32(0)
            for p in range(len(values)):
                known = np.isfinite(values[p])
                change = (values[p] if known else np.float32(0)) - own_mean[p] * np.float32(known)
                light_in_view = own_light[p] * np.float32(known)
                inside_sum += own_inside[p] * change
                inside_in_view += own_inside[p] * light_in_view
                around_sum += own_around[p] * change
                around_in_view += own_around[p] * light_in_view
            if inside_in_view >= _LEAST_IN_VIEW:
                outputs[t, roi, 0] = inside_sum / inside_in_view
                outputs[t, roi, 1] = around_sum / np.maximum(around_in_view, _LEAST_IN_VIEW)
    return outputs
