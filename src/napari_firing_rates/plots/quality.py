"""The page of a quality report."""

import textwrap
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure

from ..core.clock import required_frame_rate
from ..core.errors import listed
from ..core.left_out import COORDINATE, Reason, runs
from ..core.rois import RoiSet
from .view import FIT, MUTED, RATE, TRACE, colour_limits, literal

PAGE = (11.7, 8.3)  # inches: A4, on its side
ALARM = "#e5534b"
SHADES = {
    Reason.DARK: ("dark", "#3d9be9"),
    Reason.FLASH: ("flash", ALARM),
    Reason.LIGHT: ("stray light", "#d6c400"),
    Reason.MARKED: ("marked as bad", "#b07cf0"),
    Reason.LISTED: ("listed", MUTED),
}
FLAGS = {
    "saturated": ("Saturated", ALARM),
    "no_baseline": ("No baseline, or missing in part", FIT),
    "noisy": ("Noisy", RATE),
    "silent": ("No transients", MUTED),
}
MOST_POINTS = 4000  # on a time course. Longer ones show the range of each run of frames.
GAMMA = 0.6  # of the mean image, so that dim cells show beside bright ones
NAMED_CELLS = 5  # the noisiest
MOST_LINES = 16  # of warnings
FONT_SIZE = 8.5
LETTER_WIDTH = 0.55 * FONT_SIZE / 72  # inches, on average


def draw_page(figure: Figure, result: xr.Dataset) -> list[Axes]:
    """Draw a quality report on an empty figure, and return the axes that have time along x."""
    has_image = "mean" in result
    has_cells = "noise_level" in result
    courses = ["brightness", "motion" if "shift_y" in result.coords else "brightness"]
    rows = [["image" if has_image else name, name] for name in courses]
    rows.append(["cells", "notes"] if has_cells else ["notes", "notes"])
    figure.set_layout_engine("constrained")
    heights = [1, 1, 1.7 if has_cells else 1.1]
    axes = figure.subplot_mosaic(rows, width_ratios=[1, 1.7], height_ratios=heights)  # type: ignore[arg-type]
    figure.suptitle(literal(_title(result)))
    _brightness(axes["brightness"], result)
    if "motion" in axes:
        axes["motion"].sharex(axes["brightness"])
        _motion(axes["motion"], result)
    if has_image:
        _image(axes["image"], result)
    if has_cells:
        _cells(axes["cells"], result)
    inches = figure.get_figwidth() * (0.56 if has_cells else 0.92)
    _notes(axes["notes"], result, letters=max(30, int(inches / LETTER_WIDTH)))
    return [axes[name] for name in dict.fromkeys(courses)]


def _title(result: xr.Dataset) -> str:
    """The recording's name and size."""
    frames = result.sizes["time"]
    frame_rate = required_frame_rate(result, "result")
    size = f"{frames:,} frames at {frame_rate:.4g} Hz ({frames / frame_rate:,.0f} s)"
    sources = [Path(str(path)).name for path in np.atleast_1d(result.attrs.get("source", []))]
    return f"Quality of {listed(sources, most=1) or 'the recording'}: {size}"


def _image(axes: Axes, result: xr.Dataset) -> None:
    """The mean image, with saturated pixels and the ROIs. Planes lie side by side."""
    mean = _side_by_side(result["mean"].values)
    saturated = _side_by_side(result["saturation"].values) > 0
    low, high = colour_limits(mean)
    axes.imshow(mean, cmap="gray", norm=PowerNorm(GAMMA, low, high, clip=True))
    if (rois := RoiSet.of(result)) is not None:
        planes = result["mean"].shape[0] if result["mean"].ndim > 2 else None
        labels = _side_by_side(rois.labels(planes))
        axes.contour(labels > 0, [0.5], colors=TRACE, linewidths=0.5)
    marks = np.ma.masked_equal(saturated, False)
    axes.imshow(marks, cmap=ListedColormap([ALARM]), interpolation="nearest")
    note = f"{saturated.sum():,} saturated pixels in red" if saturated.any() else "no saturation"
    axes.set_title(f"Mean image: {note}", fontsize="medium")
    axes.set_axis_off()


def _side_by_side(images: np.ndarray) -> np.ndarray:
    """Planes in a grid that is about square, or the one image as it is."""
    if images.ndim == 2:
        return images
    columns = int(np.ceil(np.sqrt(len(images))))
    padded = np.pad(images, ((0, -len(images) % columns), (0, 0), (0, 0)))
    return np.vstack([np.hstack(row) for row in padded.reshape(-1, columns, *images.shape[1:])])


def _brightness(axes: Axes, result: xr.Dataset) -> None:
    """Brightness over time, with the frames left out and the jumps."""
    time = result["time"].values
    reasons = result[COORDINATE].values
    _course(axes, time, result["brightness"].values, color=TRACE)
    half_frame = 0.5 / required_frame_rate(result, "result")
    along_x = axes.get_xaxis_transform()
    for reason, (name, colour) in SHADES.items():
        marked = reasons == reason
        if marked.any():
            starts, ends = time[runs(marked) - [0, 1]].T
            bars = np.column_stack([starts - half_frame, ends - starts + 2 * half_frame])
            label = f"{name}: {marked.sum():,}"
            axes.broken_barh(
                bars.tolist(), (0, 1), transform=along_x, color=colour, alpha=0.3, label=label
            )
    if len(jumps := time[reasons == Reason.JUMP]):
        axes.vlines(jumps, 0, 1, transform=along_x, color=FIT, linestyles="--", label="jump")
    if reasons.any():
        axes.legend(loc="best", fontsize="small", ncols=3)
    left_out = int(np.sum(reasons > 0))
    findings = [
        f"{left_out:,} frames left out ({left_out / len(time):.1%})"
        if left_out
        else "no frames left out"
    ]
    if "bleaching" in result and np.isfinite(lost := result["bleaching"].item()):
        findings.append(f"{abs(lost):.0%} {'bleached' if lost > -0.005 else 'brighter at the end'}")
    axes.set_title(f"Brightness: {', '.join(findings)}", fontsize="medium")
    axes.set(xlabel="Time (s)", ylabel=f"Mean ({result['brightness'].attrs['units']})")
    axes.margins(x=0.005)


def _motion(axes: Axes, result: xr.Dataset) -> None:
    """Each frame's shift, as the mean over any planes. Frames left out have no meaningful one."""
    kept = result[COORDINATE].values <= 0
    shifts = []
    for name, colour in (("y", RATE), ("x", "#3d9be9")):
        shift = result[f"shift_{name}"].values.reshape(len(kept), -1).mean(axis=1)
        _course(
            axes, result["time"].values, np.where(kept, shift, np.nan), color=colour, label=name
        )
        shifts.append(shift[kept])
    distance = np.hypot(*shifts) if kept.any() else np.zeros(1)
    state = "corrected" if "motion_max_shift" in result.attrs else "not corrected"
    axes.set_title(
        f"Motion ({state}): median {np.median(distance):.1f} pixels, largest {distance.max():.1f}",
        fontsize="medium",
    )
    axes.set(xlabel="Time (s)", ylabel="Shift (pixels)")
    axes.legend(loc="upper right", fontsize="small", ncols=2)


def _course(axes: Axes, time: np.ndarray, values: np.ndarray, color: str, label: str = "") -> None:
    """A line over time that hides no single frame's excursion."""
    if len(time) > MOST_POINTS:
        starts = np.linspace(0, len(time), MOST_POINTS // 2, endpoint=False).astype(int)
        time = time[starts].repeat(2)
        extremes = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
        values = np.column_stack(extremes).ravel()
    axes.plot(time, values, color=color, linewidth=0.7, label=label)


def _cells(axes: Axes, result: xr.Dataset) -> None:
    """Each cell's peak against its noise, coloured by its first flag."""
    noise = result["noise_level"].values
    peak = result["peak"].values
    remaining = np.isfinite(noise)
    for name, (label, colour) in FLAGS.items():
        if name in result.variables and (chosen := remaining & result[name].values).any():
            axes.scatter(noise[chosen], peak[chosen], s=12, color=colour, label=label.split(",")[0])
            remaining &= ~chosen
    if remaining.any():
        axes.scatter(noise[remaining], peak[remaining], s=12, color=TRACE, label="No flag")
    names = result[result["noise_level"].dims[0]].values
    for i in np.argsort(-noise)[: min(NAMED_CELLS, np.isfinite(noise).sum())]:
        axes.annotate(
            literal(f" {names[i]!s:.12}"), (noise[i], peak[i]), fontsize="x-small", clip_on=True
        )
    title = f"{len(noise):,} ROIs" if len(noise) > 1 else "1 ROI"
    if np.isfinite(noise).any():
        title += f": median noise {np.nanmedian(noise):.2g}"
        axes.legend(loc="best", fontsize="small")
    axes.set_title(title, fontsize="medium")
    axes.set(xlabel="Noise (% ΔF/F per √Hz)", ylabel="Peak (ΔF/F)")


def _notes(axes: Axes, result: xr.Dataset, letters: int) -> None:
    """The flagged ROIs by name, and the warnings."""
    notes = []
    for name, (label, _) in FLAGS.items():
        if name in result.variables and (flagged := result[name].values).any():
            names = result[result[name].dims[0]].values[flagged]
            notes.append(f"{label} ({flagged.sum()}): ROI {listed(names, most=15)}")
    notes += [str(message) for message in result.attrs.get("warnings", [])]
    lines = []
    for note in notes:
        lines += textwrap.wrap(note, letters, initial_indent="• ", subsequent_indent="   ")
    if len(lines) > MOST_LINES:
        lines[MOST_LINES - 1 :] = ['… The rest are in the result\'s attrs["warnings"].']
    text = literal("\n".join(lines or ["None."]))
    axes.text(0, 1, text, va="top", fontsize=FONT_SIZE, linespacing=1.5, in_layout=False)
    axes.set_title("Flags and warnings", fontsize="medium", loc="left")
    axes.set_axis_off()
