"""Traces with electrically recorded spikes, for training and scoring."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ...core.clock import rounded_rate
from ...core.errors import InputError, listed, number
from ...core.feedback import warn
from ..arrays import MAX_UNPACKED_BYTES
from ..containers.matlab import load_mat
from ..files import PathLike, existing, in_natural_order
from .names import is_time_name, plain
from .table import Table, read_table

MIN_FRAMES = 40
_SPIKE_TIMES = re.compile(r"spike(s|times?s?)$")
_CASCADE_TICKS = 1e4  # a second, in its events_AP
_MOST_MISSING = 10  # A clock that spans this many times its frames is damaged, not gappy.


class PairedRecording(NamedTuple):
    """One stretch of a neuron's fluorescence, with its spikes."""

    dff: np.ndarray
    frame_rate: float
    spikes: np.ndarray  # seconds from the centre of frame 0

    def averaged(self, frame_rate: float) -> "PairedRecording":
        """The recording with whole frames averaged down to about ``frame_rate``."""
        group = min(max(1, round(self.frame_rate / frame_rate)), len(self.dff) // 4)
        whole = len(self.dff) // group * group
        dff = self.dff[:whole].reshape(-1, group).mean(axis=1)
        first_centre = (group - 1) / 2 / self.frame_rate
        return PairedRecording(dff, self.frame_rate / group, self.spikes - first_centre)

    def noisier(self, level: float, rng: np.random.Generator) -> "PairedRecording":
        """With white noise added, whose standard deviation is ``level`` % ΔF/F per √Hz."""
        noise = rng.normal(0, level / 100 * np.sqrt(self.frame_rate), len(self.dff))
        return self._replace(dff=self.dff + noise)

    def counts(self, factor: float, length: int) -> np.ndarray:
        """The spikes in ``length`` bins, ``factor`` to a frame, from the start of frame 0."""
        edges = (np.arange(length + 1) / factor - 0.5) / self.frame_rate
        counts, _ = np.histogram(self.spikes, edges)
        return counts


class Neuron(NamedTuple):
    """A neuron's recordings, and what kind of neuron it is."""

    name: str
    dataset: str
    indicator: str  # empty if unknown
    group: str  # "principal", "interneuron" or another kind of cell
    recordings: list[PairedRecording]

    @property
    def seconds(self) -> float:
        """The length of all its recordings."""
        return sum(len(recording.dff) / recording.frame_rate for recording in self.recordings)

    @property
    def spikes(self) -> int:
        """The number of spikes in all its recordings."""
        return sum(len(recording.spikes) for recording in self.recordings)


# A file's recordings, by the name of each neuron in it; the name is empty if there is only one.
_Contents = dict[str, list[PairedRecording]]


def read_ground_truth(
    paths: PathLike | Sequence[PathLike], frame_rate: float | None = None
) -> list[Neuron]:
    """The neurons in files and folders. A folder's ``neurons.csv``, if it has one, lists them."""
    neurons: list[Neuron] = []
    for given in paths if isinstance(paths, list | tuple) else [paths]:
        path = existing(given)  # type: ignore[arg-type]
        if (path / "neurons.csv").is_file():
            neurons += _indexed(read_table(path / "neurons.csv"), frame_rate)
            continue
        for file in _files_under(path) if path.is_dir() else [path]:
            about = Neuron(file.name, file.parent.name, "", "principal", [])
            neurons += _read(file, about, frame_rate)
    if not neurons:
        raise InputError(
            f"No ground truth in {paths}. Give .mat, .npz or .csv files, or their folder."
        )
    return neurons


def _files_under(folder: Path) -> list[Path]:
    """Text files and workbooks beside the data are notes, so they count only when named."""
    suffixes = set(_READERS) - {".txt", ".xlsx"}
    return in_natural_order(p for p in folder.rglob("[!.]*") if p.suffix.lower() in suffixes)


def _indexed(index: Table, frame_rate: float | None) -> Iterator[Neuron]:
    file_column = index.find("file")
    for cells in index.cells:
        row = dict(zip(map(plain, index.names), cells, strict=True))
        about = Neuron(
            name=cells[file_column],
            dataset=row.get("dataset", ""),
            indicator=row.get("indicator", ""),
            group=row.get("group") or "principal",
            recordings=[],
        )
        yield from _read(existing(index.path.parent / about.name), about, frame_rate)


def _read(path: Path, about: Neuron, frame_rate: float | None) -> Iterator[Neuron]:
    """The neurons of one file. ``about`` has all but their recordings."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path} is not ground truth. Give a file ending in: {listed(_READERS)}.")
    for own_name, recordings in reader(path, frame_rate).items():
        whole = [piece for recording in recordings for piece in _pieces(recording, path)]
        if not whole:
            raise InputError(
                f"{path} has no stretch of {MIN_FRAMES} frames without gaps. Leave it out."
            )
        neuron = about._replace(name=f"{about.name} {own_name}".strip(), recordings=whole)
        given = sum(len(recording.spikes) for recording in recordings)
        if neuron.spikes < given / 2:
            warn(
                f"{path}: only {neuron.spikes} of {given} spikes fall within the trace. "
                "Check that they are in seconds."
            )
        yield neuron


def _pieces(recording: PairedRecording, path: Path) -> Iterator[PairedRecording]:
    """The stretches without missing frames, each with its own spikes."""
    dff, frame_rate, spikes = recording
    number(f"The frame rate of {path}", frame_rate, at_least=0.1, below=1e4)
    edges = np.flatnonzero(np.diff(np.isfinite(dff), prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        if stop - start >= MIN_FRAMES:
            inside = (spikes >= (start - 0.5) / frame_rate) & (spikes <= (stop - 0.5) / frame_rate)
            yield PairedRecording(dff[start:stop], frame_rate, spikes[inside] - start / frame_rate)


def _from_npz(path: Path, frame_rate: float | None) -> _Contents:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to over 8 GiB")
        with np.load(path, allow_pickle=False) as file:
            recordings = [
                PairedRecording(
                    _vector(file[f"dff_{i}"]), float(rate), _vector(file[f"spikes_{i}"])
                )
                for i, rate in enumerate(np.ravel(file["frame_rate"]))
            ]
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(
            f"{path} is not ground truth ({error}). "
            "It needs the arrays frame_rate, dff_0 and spikes_0."
        ) from error
    return {"": recordings}


def _from_mat(path: Path, frame_rate: float | None) -> _Contents:
    cells = load_mat(path, simplify_cells=True).get("CAttached", {})
    try:
        fields = [
            [_vector(cell[name]) for name in ("fluo_time", "fluo_mean", "events_AP")]
            for cell in (cells if isinstance(cells, list) else [cells])
        ]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not in CASCADE's layout. "
            "It needs CAttached, with fluo_time, fluo_mean and events_AP."
        ) from error
    recordings = [
        _evenly_sampled(time, dff, events / _CASCADE_TICKS, path) for time, dff, events in fields
    ]
    return {"": recordings}


def _from_table(path: Path, frame_rate: float | None) -> _Contents:
    """Each trace's column is followed by one of its spike times, which may be longer or shorter."""
    table = read_table(path)
    time_columns = [i for i, name in enumerate(table.names) if is_time_name(name)]
    pairs = _trace_and_spike_columns(table, time_columns)
    if not pairs:
        raise InputError(
            f"{path} has the columns {listed(table.names)}. "
            "Follow each trace's column with one named spike_times, in seconds."
        )
    if frame_rate:
        start = table.seconds(time_columns[0])[0] if time_columns else 0.0
        time = start + np.arange(len(table.cells)) / frame_rate
    elif time_columns:
        time = table.seconds(time_columns[0])
    else:
        raise InputError(
            f"{path} stores no frame rate. Add a column time, or pass frame_rate= or --frame-rate."
        )
    neurons = {}
    for trace, i in pairs:
        spikes = table.seconds(i)
        if np.isfinite(spikes).sum() > MIN_FRAMES and np.mean(spikes == 0) > 0.3:
            raise InputError(
                f"{path}: column {table.names[i]!r} looks like a count for each frame. "
                "Give spike times in seconds."
            )
        neurons[table.names[trace]] = [_evenly_sampled(time, table.numbers(trace), spikes, path)]
    return neurons


def _trace_and_spike_columns(table: Table, time_columns: list[int]) -> list[tuple[int, int]]:
    """The two columns of each neuron. Those of a single neuron may stand in any order."""
    others = [i for i in range(len(table.names)) if i not in time_columns]
    spikes = [i for i in others if _SPIKE_TIMES.search(plain(table.bare_name(i)))]
    traces = [i for i in others if i not in spikes]
    if len(traces) == len(spikes) == 1:
        return [(traces[0], spikes[0])]
    return [(i - 1, i) for i in spikes if i - 1 in traces]


def _vector(values: npt.ArrayLike) -> np.ndarray:
    return np.ravel(np.asarray(values, float))


def _evenly_sampled(
    time: np.ndarray, dff: np.ndarray, spikes: np.ndarray, path: Path
) -> PairedRecording:
    """A recording on an even time axis. Where the times jump, frames are missing."""
    known = np.flatnonzero(np.isfinite(time[: len(dff)]))
    time = time[known]
    steps = np.diff(time)
    is_steady = (
        len(time) >= MIN_FRAMES
        and np.all(steps > 0)
        and steps.mean() <= _MOST_MISSING * np.median(steps)
    )
    if not is_steady:
        raise InputError(
            f"{path} has under {MIN_FRAMES} frames, or times that do not rise steadily. "
            "Give one recording, in seconds."
        )
    frames_apart = np.maximum(np.round(steps / np.median(steps)), 1).astype(int)
    frames = np.append(0, np.cumsum(frames_apart))
    even = np.full(frames[-1] + 1, np.nan)
    even[frames] = dff[known]
    frame_rate = rounded_rate(frames[-1] / (time[-1] - time[0]), time)
    return PairedRecording(even, frame_rate, spikes[np.isfinite(spikes)] - time[0])


_READERS = {
    ".mat": _from_mat,
    ".npz": _from_npz,
    ".csv": _from_table,
    ".tsv": _from_table,
    ".txt": _from_table,
    ".xlsx": _from_table,
}
