"""A trained model and its file: plain arrays and one JSON text in an .npz, never a pickle.

Format 4 gave the network other inputs, and every model its gains and limits. `older_networks` runs
the networks of earlier formats.
"""

import hashlib
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.noise import noise_level
from ..core.provenance import file_hash
from ..core.sanity import is_white_noise
from ..io.atomic import replacing
from ..io.tables.ground_truth import Neuron
from . import network, network_inputs, older_networks, preprocess, theis
from .breaks import Breaks
from .families import FAMILIES
from .glitches import without_glitches
from .local_noise import relative_noise

FORMAT_VERSION = 4
KINDS = (*FAMILIES, "network")
SHIPPED = {name: Path(__file__).parent / "weights" / f"{name}.npz" for name in ("stm", "network")}
MAX_MODEL_BYTES = 2**28
RANGE_MARGIN = 1.05  # A frame rate this factor outside those of training still counts as known.

# A `fingerprint`. Stored models depend on these.
FINGERPRINT_INTERVALS = 8
FINGERPRINT_TICKS = 100  # a second, to which the intervals are rounded
TIE_OFFSET = 0.005  # ticks. It keeps times on a 0.1 ms grid away from the ties of rounding.
FINGERPRINT_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Model:
    """What `train` makes and `infer_spikes` runs."""

    kind: str  # one of `KINDS`
    weights: dict[str, np.ndarray]
    tags: list[str]  # the indicators and cell types that have an input of their own
    frame_rates: list[float]  # the lowest and highest in training
    noise_limit: float  # the highest noise level in training
    neurons: list[str]  # a `fingerprint` of each one that it was trained on
    accuracy: list[list[float]]  # rows of frame rate, noise level, and r on held-out neurons
    # A model that has not learned silence gives noise the rate of a busy, slowly imaged cell.
    # So it is gated: a trace that cannot be told from white noise gets a rate of 0.
    gated: bool = True
    sha256: str | None = None  # of the file that it was read from
    # In doubt, a model leans towards few spikes. Rows of frame rate, noise level, and the gain with
    # which the same spikes read the same on held-out neurons.
    gains: list[list[float]] = field(default_factory=list)
    limits: list[list[float]] = field(default_factory=list)  # see `limits.limits`

    @property
    def mends_glitches(self) -> bool:
        """Whether single bad frames are mended first. Gated models were released without that."""
        return not self.gated

    @property
    def needs_lifelike_bridges(self) -> bool:
        """Whether gaps are filled with copies of the trace. Gated models came with lines."""
        return not self.gated

    def knows_frame_rate(self, frame_rate: float) -> bool:
        """Whether the model was trained on such frame rates."""
        low, high = self.frame_rates
        return low / RANGE_MARGIN <= frame_rate <= high * RANGE_MARGIN

    def predict(
        self,
        trace: np.ndarray,
        frame_rate: float,
        given: tuple[str | None, ...],
        breaks: Breaks,
        *,
        absolute: bool,
    ) -> np.ndarray:
        """Spikes/s in each frame of a trace with no missing values. ``given`` are tags."""
        if self.gated and is_white_noise(trace, frame_rate):
            return np.zeros(len(trace))
        tags = np.array([tag in given for tag in self.tags], np.float32)
        if self.mends_glitches:
            trace = without_glitches(trace, frame_rate, breaks.possible)
        if self.kind == "network":
            run = network.predict
            if older_networks.is_older(self.weights):
                run = older_networks.predict
            rate = run(self.weights, trace, frame_rate, tags, breaks, absolute=absolute)
            if self.gains and absolute:  # only ΔF/F has a noise level
                levels = noise_level(trace, frame_rate) * relative_noise(trace, frame_rate)
                rate *= _interpolated(self.gains, frame_rate, levels, beyond=None)
            return rate
        family = FAMILIES[self.kind]
        return theis.predict(
            family, self.weights, trace, frame_rate, tags, breaks, absolute=absolute
        )

    def expected_correlation(self, frame_rate: float, noise_levels: np.ndarray) -> np.ndarray:
        """Interpolated from `accuracy`; NaN if it was never measured."""
        if not self.accuracy:
            return np.full(noise_levels.shape, np.nan)
        return _interpolated(self.accuracy, frame_rate, noise_levels, beyond=np.nan)

    def write(self, path: Path, *, overwrite: bool) -> None:
        """Write the model's file, in the newest format."""
        about = {
            name: value for name, value in vars(self).items() if name not in ("weights", "sha256")
        }
        text = json.dumps(about | {"format_version": FORMAT_VERSION})
        with replacing(path, overwrite=overwrite) as draft, draft.open("wb") as file:
            np.savez_compressed(file, about=text.encode(), **self.weights)  # type: ignore[arg-type]

    @classmethod
    def read(cls, path: Path) -> "Model":
        """The model in a file of any format."""
        try:
            about, weights = _unpacked(path)
            version = about.pop("format_version")
            if version not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"{path} has model format {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade napari-firing-rates."
                )
            if about["kind"] == "network" and version <= older_networks.LAST_FORMAT:
                weights = older_networks.with_all_features(weights, version)
            model = cls(weights=weights, sha256=file_hash(path), **about)
            if {name: array.shape for name, array in weights.items()} != model._shapes():
                raise ValueError("its arrays do not fit together")
        except InputError:
            raise
        except Exception as error:  # zipfile, zlib, json and numpy each have their own
            raise InputError(
                f"{path} is not a model file ({error}). Give one that training wrote."
            ) from error
        return model

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """What the shapes of the weights must be."""
        if self.kind != "network":
            return theis.shapes(FAMILIES[self.kind], preprocess.CONTEXT + len(self.tags))
        members, channels, _ = self.weights["first"].shape
        context = network_inputs.CONTEXT + len(self.tags)
        of_a_member = network.shapes(context, channels)
        if older_networks.is_older(self.weights):
            of_a_member = older_networks.shapes(self.weights, context, channels)
        return {name: (members, *shape) for name, shape in of_a_member.items()}


def _interpolated(
    table: list[list[float]], frame_rate: float, noise_levels: np.ndarray, *, beyond: float | None
) -> np.ndarray:
    """A table's last column, in noise and log frame rate.

    More noise than in any row gives ``beyond``; or if that is None, the last row's value.
    """
    rates, levels, values = np.transpose(table)
    measured_at = np.unique(rates)
    found = np.zeros(noise_levels.shape)
    for rate in measured_at:
        share = np.interp(np.log(frame_rate), np.log(measured_at), measured_at == rate)
        if share:
            rows = rates == rate
            found += share * np.interp(noise_levels, levels[rows], values[rows], right=beyond)
    return found


def _unpacked(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A model file's JSON and its weights."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_MODEL_BYTES:
            raise ValueError("it unpacks to over 256 MiB")
    with np.load(path, allow_pickle=False) as file:
        about = json.loads(file["about"].item())
        return about, {name: file[name].astype(np.float32) for name in file if name != "about"}


def fingerprint(neuron: Neuron) -> str:
    """Recognises a neuron by its first intervals between spikes, whatever file it is read from."""
    intervals = np.concatenate([np.diff(np.sort(each.spikes)) for each in neuron.recordings])
    code = neuron.name.encode()
    if len(intervals):
        ticks = intervals[:FINGERPRINT_INTERVALS] * FINGERPRINT_TICKS
        code = np.round(ticks + TIE_OFFSET).astype("<i8").tobytes()
    return hashlib.sha256(code).hexdigest()[:FINGERPRINT_DIGITS]
