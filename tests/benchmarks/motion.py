"""Pixels of motion that `correct_motion` leaves, under shear, wobble and uneven light."""

import numpy as np
import tifffile
from common import chosen, data_folder
from scipy import ndimage

import napari_firing_rates as fr
from napari_firing_rates.prepare.motion import nonrigid, rigid

FRAMES = 100


def scenes():
    """Real mean images, each with a median of 1."""
    recordings = data_folder() / "recordings"
    whole = np.load(recordings / "cell-images" / "02.00.npz")["mean"].astype(float)
    small = tifffile.imread(recordings / "cells-labelled" / "mean.tif").astype(float)
    return {"192 × 224": small / np.median(small), "512 × 512": whole / np.median(whole)}


def left(found, true):
    """The RMS length of the error, apart from what all frames share. Both are (time, 2, ...)."""
    error = found - true
    return np.sqrt(2 * np.mean((error - error.mean(axis=0)) ** 2))


def fields():
    """The shifts that correct_motion applies, read off by moving two ramps in the same way."""
    print("Scene, motion of 2 pixels RMS at 10 photons a pixel: left by rigid, by non-rigid")
    rng = np.random.default_rng(0)
    for name, scene in scenes().items():
        places = np.indices(scene.shape).astype(np.float32)
        down = np.linspace(-1, 1, len(scene))[:, None] * np.ones(scene.shape)
        for kind in ("shear", "wobble", "none"):
            size, phase = rng.normal(size=(2, FRAMES, 2, 1, 1))
            true = size * (np.sin(np.pi * down + 9 * phase) if kind == "wobble" else down)
            true *= 0 if kind == "none" else 2 / left(true, 0)
            true = (true + rng.normal(0, 1.5, (FRAMES, 2, 1, 1))).astype(np.float32)
            movie = np.empty((FRAMES, *scene.shape), np.float32)
            for frame, field in zip(movie, true, strict=True):
                # The tissue at a place shows at that place plus its field.
                source = places - field
                at_source = [
                    ndimage.map_coordinates(f[:, 0], source[:1], order=1, mode="nearest")
                    for f in field
                ]
                light = ndimage.map_coordinates(scene, places - at_source, order=1, mode="mirror")
                frame[:] = rng.poisson(10 * light.clip(0))
            matcher = rigid.build_matcher(movie, reach=19)
            shifts = rigid.locate(movie, matcher)[:, rigid.SHIFT]
            finder = nonrigid.build_finder(movie, shifts, matcher)
            nodes = nonrigid.find_fields(movie, shifts, finder)
            ramps = [np.ascontiguousarray(np.broadcast_to(ramp, movie.shape)) for ramp in places]
            inner = np.s_[..., 20:-20:4, 20:-20:4]
            found = np.stack([(nonrigid.warped(r, nodes) - r)[inner] for r in ramps], axis=1)
            print(
                f"{name}, {kind}: {left(shifts[..., None, None], true[inner]):.2f}, "
                f"{left(found, true[inner]):.3f}",
                flush=True,
            )


def uneven_light():
    """Faint cells, of 8% contrast, move under a fixed light."""
    rng = np.random.default_rng(0)
    y, x = np.indices((128, 128)) - 64
    cells = ndimage.gaussian_filter((rng.random(y.shape) < 0.004) * 1.0, 3, mode="wrap")
    true = rng.integers(-4, 5, (FRAMES, 2))
    moving = np.array([np.roll(1 + 0.08 * cells / cells.max(), shift, (0, 1)) for shift in true])
    lights = {
        "wide vignetting": np.exp(-(y**2 + x**2) / 2 / 60**2),
        "narrow and off centre": np.exp(-((y - 15) ** 2 + (x + 10) ** 2) / 2 / 30**2),
        "a slope": 1 + x / 80,
        "bands": 1 + 0.3 * np.sin(x / 10),
        "a soft aperture": 1 / (1 + np.exp((np.hypot(y, x) - 55) / 6)),
        "a sharp aperture": 1 / (1 + np.exp(np.hypot(y, x) - 55)),
    }
    for name, light in lights.items():
        movie = 150 * light * moving + rng.normal(0, 1.5, moving.shape)
        steady = [fr.correct_motion(movie, rigid=choice) for choice in (True, False)]
        errors = [left(np.column_stack([s.shift_y, s.shift_x]), true) for s in steady]
        print(f"{name}: {errors[0]:.2f} rigid, {errors[1]:.2f} non-rigid", flush=True)


if __name__ == "__main__":
    chosen(fields, uneven_light)
