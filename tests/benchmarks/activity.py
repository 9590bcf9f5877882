"""The test of activity: how often p ≤ 0.05 for firing neurons, and for traces without spikes.

FIRING_RATES_DATA=... python tests/benchmarks/activity.py [neurons] [noise] [other] [speed]

The test's constants were chosen without every fourth neuron, from the second on.
"""

import sys

import numpy as np
import pandas as pd
from common import chosen, data_folder, seconds
from scipy import fft

from napari_firing_rates.spikes.breaks import end_to_end
from napari_firing_rates.spikes.significance import SIGNIFICANCE, p_value

# Frames, frame rate, and how many traces of each kind.
SIZES = [
    (150, 7.5, 500),
    (150, 100, 300),
    (300, 2, 300),
    (2000, 100, 200),
    (2700, 15, 200),
    (18_000, 30, 100),
]


def of_stretches(stretches, frame_rate):
    """The p-value of one cell, with each stretch as a trial."""
    trace, seams = end_to_end(stretches)
    edges = [0, *seams, len(trace)]
    trials = [slice(*edges[i : i + 2]) for i in range(len(stretches))]
    return p_value(trace, trials, frame_rate)


def with_random_phases(trace, rng):
    """Gaussian noise with the trace's spectrum."""
    spectrum = fft.rfft(trace)
    return fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(len(spectrum))), len(trace))


def traces_of(recordings, protocol, rng):
    """Each kind of trace that one neuron gives, as stretches and their frame rate."""
    firing = [each for each in recordings if len(each["spikes"]) > 0]
    if firing:
        frame_rate = firing[0]["frame_rate"]
        alike = [each for each in recordings if np.isclose(each["frame_rate"], frame_rate, 0.05)]
        yield "whole neurons", [each["dff"] for each in alike], frame_rate
    for each in firing:
        dff, frame_rate = each["dff"], each["frame_rate"]
        yield "recordings with a spike", [dff], frame_rate
        if len(each["spikes"]) >= 10:
            yield "recordings with 10 spikes", [dff], frame_rate
        yield "played backwards", [dff[::-1]], frame_rate
        yield "random phases", [with_random_phases(dff, rng)], frame_rate
    for each in recordings:
        quiet = protocol.quiet_stretch(each)
        if quiet is not None:
            yield "spike-free stretches", [quiet], each["frame_rate"]


def neurons():
    """Percent active, of recorded neurons."""
    sys.path.insert(0, str(data_folder() / "ground-truth"))
    import protocol

    rows = []
    for index, (neuron, recordings) in enumerate(protocol.neurons()):
        rng = np.random.default_rng(index)
        views = {
            "as imaged": [protocol.as_imaged(each) for each in recordings],
            "15 Hz, noisy": [protocol.in_a_population(each, rng) for each in recordings],
            "7.5 Hz, noisy": [protocol.in_a_population(each, rng, 7.5) for each in recordings],
        }
        for view, seen in views.items():
            for kind, stretches, frame_rate in traces_of(seen, protocol, rng):
                is_active = of_stretches(stretches, frame_rate) <= SIGNIFICANCE
                about = {"view": view, "kind": kind, "held_out": index % 4 == 1}
                rows.append(neuron | about | {"active": 100 * is_active})
    table = pd.DataFrame(rows)
    for title, part in {"Held out": table[table["held_out"]], "All": table}.items():
        shares = part.pivot_table("active", ["group", "kind"], "view", ["mean", "count"])
        print(f"\n{title}\n{shares.round(1).to_string()}")
    firing = table.query("group == 'principal' and kind == 'recordings with a spike'")
    by_set = firing.pivot_table("active", "dataset", "view")
    print(f"\nData sets under 90%, all\n{by_set[by_set.min(axis=1) < 90].round(1).to_string()}")


def shaped(amplitude):
    """A maker of Gaussian noise with this amplitude at each frequency. Its ends do not meet."""

    def make(rng, frames, frame_rate):
        frequencies = fft.rfftfreq(4 * frames, 1 / frame_rate)
        frequencies[0] = frequencies[1]
        spectrum = fft.rfft(rng.standard_normal(4 * frames)) * amplitude(frequencies, frame_rate)
        trace = fft.irfft(spectrum)[:frames]
        return trace / trace.std()

    return make


def decaying(tau):
    return shaped(lambda f, rate: 1 / abs(1 - np.exp(-(1 / tau + 2j * np.pi * f) / rate)))


def with_white(make):
    return lambda rng, frames, rate: make(rng, frames, rate) + rng.standard_normal(frames)


COLOURS = {
    "AR(1), 0.1 s": decaying(0.1),
    "AR(1), 1 s": decaying(1),
    "AR(1), 10 s": decaying(10),
    "1/f": shaped(lambda f, rate: f**-0.5),
    "1/f²": shaped(lambda f, rate: 1 / f),
    "resonant, 0.4 Hz": shaped(lambda f, rate: 1 / abs(0.4**2 - f**2 + 0.04j * f)),
    "smoothed, 0.3 s": shaped(lambda f, rate: np.exp(-((2 * np.pi * f * 0.3) ** 2) / 2)),
}
GAUSSIAN = {"white": lambda rng, frames, rate: rng.standard_normal(frames)} | COLOURS
GAUSSIAN |= {f"{name} + white": with_white(make) for name, make in COLOURS.items()}
OTHER = {
    "0.2 photons a frame": lambda rng, frames, rate: rng.poisson(0.2, frames),
    "2 photons a frame": lambda rng, frames, rate: rng.poisson(2, frames),
    "20 photons a frame": lambda rng, frames, rate: rng.poisson(20, frames),
    "grows threefold": lambda rng, frames, rate: rng.normal(0, np.linspace(1, 3, frames)),
    "jumps fivefold": lambda rng, frames, rate: rng.normal(
        0, np.where(np.arange(frames) < frames / 2, 1, 5)
    ),
}


def simulated(makers):
    """Print the percent active of each kind of noise at each size, and return every p-value."""
    rng = np.random.default_rng(0)
    rows = []
    for name, make in makers.items():
        for frames, frame_rate, repeats in SIZES:
            for _ in range(repeats):
                p = of_stretches([make(rng, frames, frame_rate)], frame_rate)
                rows.append({"noise": name, "size": f"{frames} at {frame_rate} Hz", "p": p})
    table = pd.DataFrame(rows)
    table["active"] = 100 * (table["p"] <= SIGNIFICANCE)
    print(
        table.pivot_table("active", "noise", "size", margins=True, sort=False).round(1).to_string()
    )
    return table["p"]


def noise():
    """Percent active, of Gaussian noise; and how uniform p is."""
    p = simulated(GAUSSIAN)
    for level in (0.001, 0.01, 0.05, 0.25, 0.5, 0.75):
        print(f"p ≤ {level}: {(p <= level).mean():.2%}")


def other():
    """Percent active, of noise that is not Gaussian, or not stationary."""
    simulated(OTHER)


def speed():
    """Milliseconds for 18,000 frames."""
    # Once a large array has been freed, as in any real run, the allocator keeps its memory at hand.
    trace = np.random.default_rng(0).standard_normal((100, 18_000))[0].copy()
    for frame_rate in (7.5, 30, 100):
        for length in (18_000, 300):
            trials = [slice(first, first + length) for first in range(0, len(trace), length)]
            taken = seconds(lambda t=trials, r=frame_rate: p_value(trace, t, r), repeats=50)
            print(f"{frame_rate} Hz, {len(trials)} trials: {1000 * taken:.1f} ms")


if __name__ == "__main__":
    chosen(neurons, noise, other, speed)
