"""Which frames are dark, flashed or lit, and where the brightness jumps for good.

Each `edges.Edge` parts a bright run of frames from a dim one. At most one of the two is an
artefact: the dim run if it holds no signal, and otherwise the run that is further from the usual
level. If both last, neither is left out, and the baseline starts afresh.
"""

from typing import NamedTuple

import numpy as np

from ...core.left_out import Reason
from ...core.series import MIN_FRAMES
from .darkness import FEATURELESS, NO_LIGHT, NO_NOISE, Texture, faded
from .edges import CLEAR_STEP_OF_FEW, Edge, abrupt_edges, run_length, widest_edge
from .field import FEW_SIGNALS, Field, field_of, floor_of, without_gaps
from .repeated_light import LIFTED, LOWEST_RATE, repeated_light

LASTING = 20.0  # s. A level that holds this long can have a baseline of its own.
MATCHING = (
    0.6  # An edge, or a move of the resting level, answers another if it is this share of it.
)

# A gap in which calcium may have fallen unseen.
LONG_GAP = 0.5  # s
LONG_GAP_IN_FRAMES = 2.5  # so that it is not one lost frame

# Darkness.
SHORTEST_TRIAL = 3.0  # s. Briefer light amid featureless frames is a flash, not an open shutter.
SMALLEST_DIP = 0.1  # as a share of the brightness. Breathing and blood flow cause smaller ones.
RARELY_DIM = 0.36  # of the frames nearby. With more, it is the bright side that is unusual.
CLEARLY_ACTIVE = 2 * FEATURELESS  # If such activity stops, the focus is lost,
OUT_OF_FOCUS = 0.75  # provided that the brightness falls under this share.
ACTIVE_START = 2.0  # With more structure, dim first frames show cells and are no late start;
HARDLY_EVER = 0.01  # nor are they, if over this share of the later frames is nearly as dim.

# Light.
LONGEST_FLASH = 0.5  # s. Longer light gets another name, and the same treatment.
LARGEST_RISE = 1.7  # as a multiple of the fall that ends the same light
LIKE_SIZE = 0.2  # Edges within this share of one another are the same light,
FEWEST_REPEATS = 3  # which one cell must show so often.

# Calcium leaves a tail after a fall, and light does not. Sizes are in standard deviations.
FASTEST_DECAY = 0.3  # s, of a whole population's calcium. Slow frame rates cannot resolve it.
TAIL_FRAMES = 3  # after the first, whose mean is the level that the tail falls to
CLEAR_TAIL = 2.0  # The tail that calcium would leave must be this large to be missed,
TAIL_SHARE = 0.1  # and light may leave this share of its fall,
TAIL_NOISE = 1.5  # with so much noise.

# A frame beside an artefact has caught a part of it, if it is off by the larger of these.
CAUGHT_SHARE = 0.03  # of the edge
CAUGHT_OVER_NOISE = 3.5  # standard deviations


class Sides(NamedTuple):
    """The runs of frames on either side of an edge, as far as they stay past its middle."""

    bright: slice
    dim: slice


def search(
    signals: np.ndarray, time: np.ndarray, trial: np.ndarray, frame_rate: float
) -> np.ndarray:
    """Each frame's `Reason`, from (time, signal) brightness in which missing values are NaN."""
    reasons = np.zeros(len(signals), np.int8)
    signals, frames = without_gaps(signals)
    found = _search_frames(signals, time[frames], trial[frames], frame_rate)
    lit = found != Reason.DARK
    if not lit.all():  # Dark frames have less noise, so the others are judged again without them.
        found[lit] = _search_frames(signals[lit], time[frames[lit]], trial[frames[lit]], frame_rate)
    reasons[frames] = found
    return reasons


def _search_frames(
    signals: np.ndarray, time: np.ndarray, trial: np.ndarray, frame_rate: float
) -> np.ndarray:
    """One round of `search`, in signals with no missing values."""
    if len(signals) < MIN_FRAMES or (field := field_of(signals)) is None:
        return np.zeros(len(signals), np.int8)
    long_gaps = np.diff(time) > max(LONG_GAP, LONG_GAP_IN_FRAMES / frame_rate)
    breaks = np.flatnonzero(long_gaps | (trial[1:] != trial[:-1])) + 1
    reasons = _Search(field, frame_rate, breaks).run()
    reasons[repeated_light(field, frame_rate, reasons > 0, breaks) & (reasons == 0)] = Reason.LIGHT
    return reasons


class _Search:
    """One field's edges, judged in turn."""

    def __init__(self, field: Field, frame_rate: float, breaks: np.ndarray) -> None:
        self.field = field
        self.common = field.common
        self.frame_rate = frame_rate
        self.borders = np.array([0, *breaks, len(field.common)])
        self.lasting = max(MIN_FRAMES, round(LASTING * frame_rate))
        self.edges = abrupt_edges(field, frame_rate)
        self.sizes = np.array([edge.size for edge in self.edges])
        self.reasons = np.zeros(len(field.common), np.int8)

    def run(self) -> np.ndarray:
        """Each frame's reason. Falls come first, since only they rule out calcium."""
        jumps = [edge for edge in self.edges if edge.size < 0 and self._judge_fall(edge)]
        jumps += [edge for edge in self.edges if edge.size > 0 and self._judge_rise(edge)]
        self.reasons[faded(self.field, self.frame_rate, self.reasons <= 0)] = Reason.DARK
        for edge in jumps:
            if self._at_a_break(edge):
                border = self.borders[self.borders > edge.before].min()
                self.reasons[border] = self.reasons[border] or Reason.JUMP
            elif not np.any(self.reasons[edge.before : edge.after + 1] > 0):
                self.reasons[edge.before + 1 : edge.after] = Reason.DARK  # at neither level
                self.reasons[edge.after] = Reason.JUMP
        return self.reasons

    def _judge_fall(self, edge: Edge) -> bool:
        """Mark the artefact beside a fall, if there is one. Returns whether it is a jump."""
        bright, dim = self._sides(edge)
        if self._is_dark(dim, bright):
            self._mark(dim, Reason.DARK, edge)
            return False
        if self._is_jump(edge, bright, dim):
            return True
        if self._at_a_break(edge):
            return False
        if self._dim_side_is_unusual(edge):
            deep = -edge.size * self.field.unit > SMALLEST_DIP
            if deep and self._ends_abruptly(dim, edge):
                self._mark(dim, Reason.DARK, edge)
        elif self._is_light(bright, edge):
            if _length(bright) <= max(2, LONGEST_FLASH * self.frame_rate):
                self._mark(bright, Reason.FLASH, edge)
            elif not self.field.is_few or self._recurs(edge):
                self._mark(bright, Reason.LIGHT, edge)
        return False

    def _judge_rise(self, edge: Edge) -> bool:
        """Mark what lies before a rise that never falls back. Returns whether it is a jump."""
        if np.any(self.reasons[edge.before : edge.after + 1] > 0):
            return False
        later = self._sound(slice(edge.after, edge.after + self.lasting))
        holds = floor_of(later) > self.common[edge.before] + MATCHING * edge.size
        if not holds and not self._at_a_break(edge):
            return False
        bright, dim = self._sides(edge)
        lit_long = holds and len(later) >= min(self.lasting, len(self.common)) / 2
        if lit_long and self._is_dark(dim, bright):
            self._mark(dim, Reason.DARK, edge)
        elif self._is_jump(edge, bright, dim):
            return True
        elif lit_long and self._is_late_start(edge, dim):
            self._mark(dim, Reason.DARK, edge)
        return False

    def _sides(self, edge: Edge) -> Sides:
        """The runs that end and begin at an edge."""
        middle = self.common[edge.before] + edge.size / 2
        sign = np.sign(edge.size)
        start = edge.before + 1 - run_length(self.common[edge.before :: -1], middle, -sign)
        stop = edge.after + run_length(self.common[edge.after :], middle, sign)
        earlier = slice(start, edge.before + 1)
        later = slice(edge.after, stop)
        if sign > 0:
            return Sides(bright=later, dim=earlier)
        return Sides(bright=earlier, dim=later)

    def _is_dark(self, dim: slice, bright: slice) -> bool:
        """Whether a dim run holds no fluorescence, however long it is."""
        if min(_length(dim), _length(bright)) < MIN_FRAMES:  # too short to have a texture
            lit_level = self.field.signals[bright].mean()
            has_no_light = abs(self.field.signals[dim].mean()) < NO_LIGHT * lit_level
            return bool(has_no_light and _length(bright) > _length(dim) and not self.field.is_few)
        unlit = Texture.of(self.field.signals[dim][1:-1])
        lit = Texture.of(self.field.signals[bright][1:-1])
        if unlit.structure > FEATURELESS or lit.level <= 0:
            return False
        if unlit.level < NO_LIGHT * lit.level or unlit.noise < NO_NOISE * lit.noise:
            return _length(bright) >= SHORTEST_TRIAL * self.frame_rate
        lost_activity = lit.structure > CLEARLY_ACTIVE and unlit.level < OUT_OF_FOCUS * lit.level
        return lost_activity and _length(bright) >= self.lasting and not self.field.is_few

    def _is_late_start(self, rise: Edge, dim: slice) -> bool:
        """Whether the first frames are dim for want of light, and not because cells were quiet."""
        if dim.start not in self.borders or self._at_a_break(rise):
            return False
        if rise.size * self.field.unit < SMALLEST_DIP or _length(dim) > self.lasting:
            return False
        if (
            _length(dim) >= MIN_FRAMES
            and Texture.of(self.field.signals[dim]).structure > ACTIVE_START
        ):
            return False
        rest = self._sound(slice(rise.after, None))
        return bool(np.mean(rest < self.common[rise.before] + rise.size / 3) < HARDLY_EVER)

    def _is_jump(self, edge: Edge, bright: slice, dim: slice) -> bool:
        """Whether the resting level itself moves at an edge, and stays."""
        start = max(edge.before + 1 - self.lasting, 0)
        stop = edge.after + self.lasting
        if self._at_a_break(edge):  # A trial of any length may have a level of its own.
            start = max(start, self.borders[self.borders <= edge.before].max())
            stop = min(stop, self.borders[self.borders > edge.after].min())
        elif start == 0 or stop > len(self.common) or not self._outlasts_responses(bright, edge):
            return False
        earlier = self._sound(slice(start, edge.before + 1))
        later = self._sound(slice(edge.after, stop))
        dimmer = later
        if edge.size > 0:
            dimmer = earlier
        middle = self.common[edge.before] + edge.size / 2
        # Noise, but not activity, may be large beside the jump, so the floors are compared.
        moved = (floor_of(later) - floor_of(earlier)) / edge.size
        return bool(moved > MATCHING and np.mean(dimmer < middle) > MATCHING)

    def _outlasts_responses(self, bright: slice, edge: Edge) -> bool:
        """Whether a bright run cannot be the response to a long stimulus."""
        if _length(bright) < self.lasting:
            return False
        reaches_an_end = bright.start == 0 or bright.stop == len(self.common)
        if _length(bright) >= 3 * self.lasting or (
            reaches_an_end and self.frame_rate >= LOWEST_RATE
        ):
            return True
        falls = (other for other in self.edges if other.before < bright.stop <= other.after)
        return any(
            fall.size < -MATCHING * abs(edge.size) and self._rules_out_calcium(fall)
            for fall in falls
        )

    def _dim_side_is_unusual(self, fall: Edge) -> bool:
        """Whether at most a third or so of the frames around a fall are on its dim side."""
        reach = 3 * self.lasting
        nearby = self.common[max(fall.before - reach, 0) : fall.after + reach]
        return bool(np.mean(nearby < self.common[fall.before] + fall.size / 2) < RARELY_DIM)

    def _is_light(self, bright: slice, fall: Edge) -> bool:
        """Whether the bright run before a fall is switched light, and not activity."""
        if not self._starts_abruptly(bright, fall) or not self._rules_out_calcium(fall):
            return False
        # A few cells can rise together by chance, however many others the field has.
        return -fall.size > CLEAR_STEP_OF_FEW or self._lifted_signals(bright, fall) >= FEW_SIGNALS

    def _lifted_signals(self, bright: slice, fall: Edge) -> int:
        """How many signals rise into a bright run, and fall at its end."""
        signals = self.field.signals
        changes = signals[fall.before] - signals[fall.after]
        if bright.start > 0:
            reach = widest_edge(self.frame_rate)
            earlier = signals[max(bright.start - reach, 0) : bright.start].mean(axis=0)
            later = signals[bright][:reach].mean(axis=0)
            changes = np.minimum(changes, later - earlier)
        return int(np.sum(changes > LIFTED * -fall.size * self.field.unit))

    def _starts_abruptly(self, bright: slice, fall: Edge) -> bool:
        """Whether a bright run begins with a rise that matches its fall."""
        if bright.start == 0:
            return _length(bright) < self.lasting
        rise = self._step_at(bright.start) / -fall.size
        return _length(bright) < 2 * self.lasting and MATCHING < rise < LARGEST_RISE

    def _ends_abruptly(self, dim: slice, fall: Edge) -> bool:
        """Whether a dim run ends with a rise that matches its fall."""
        if dim.stop == len(self.common):
            return _length(dim) <= self.lasting
        return _length(dim) < 2 * self.lasting and self._step_at(dim.stop) / -fall.size > MATCHING

    def _step_at(self, frame: int) -> float:
        """The rise into a frame, with the frames on either side that may have caught a part."""
        reach = widest_edge(self.frame_rate)
        earlier = self.common[max(frame - reach, 0) : frame]
        return float(self.common[frame : frame + reach].max() - earlier.min())

    def _rules_out_calcium(self, fall: Edge) -> bool:
        """Whether even the fastest calcium would leave a clearly larger tail than this fall."""
        seconds = (fall.after - fall.before) / self.frame_rate
        least_tail = -fall.size * np.exp(-seconds / FASTEST_DECAY)
        following = self.common[fall.after + 1 :][:TAIL_FRAMES]
        tail = 0.0
        if len(following):
            tail = self.common[fall.after] - following.mean()
        is_unlike_calcium = least_tail > CLEAR_TAIL and tail < least_tail / 2
        is_like_light = tail < TAIL_SHARE * -fall.size + TAIL_NOISE
        return bool(is_unlike_calcium and is_like_light)

    def _recurs(self, edge: Edge) -> bool:
        """Whether two more edges have about this size. One cell's lone fall may be movement."""
        return bool(np.sum(np.abs(self.sizes / edge.size - 1) < LIKE_SIZE) >= FEWEST_REPEATS)

    def _at_a_break(self, edge: Edge) -> bool:
        """Whether a new trial begins, or a gap lies, within an edge."""
        return bool(np.any((self.borders > edge.before) & (self.borders <= edge.after)))

    def _sound(self, frames: slice) -> np.ndarray:
        """The common course in those of the frames that are not left out; all, if none remains."""
        kept = self.common[frames][self.reasons[frames] <= 0]
        if not len(kept):
            return self.common[frames]
        return kept

    def _mark(self, run: slice, reason: Reason, edge: Edge) -> None:
        """Leave out a run, with the frames at its ends that caught a part of the change."""
        sign = 1
        if reason == Reason.DARK:
            sign = -1
        least = max(CAUGHT_SHARE * abs(edge.size), CAUGHT_OVER_NOISE)
        start = run.start
        stop = run.stop
        for _ in range(widest_edge(self.frame_rate)):
            if start > 1 and sign * (self.common[start - 1] - self.common[start - 2]) > least:
                start -= 1
            if (
                stop < len(self.common) - 1
                and sign * (self.common[stop] - self.common[stop + 1]) > least
            ):
                stop += 1
        self.reasons[min(start, edge.before + 1) : max(stop, edge.after)] = reason


def _length(run: slice) -> int:
    """The frames in a run."""
    return int(run.stop - run.start)
