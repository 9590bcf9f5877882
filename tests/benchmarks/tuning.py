"""Tuning on real cells: ``tuning.py [MODEL.npz] [PART ...]``.

The parts are curves, beyond, designs, figure_5, shifted, trials and places.
The model must have been trained without some neurons of the ground truth. Only those are scored.
"""

import functools
import sys

import numpy as np
import pandas as pd
import xarray as xr
from common import MODELS, chosen, data_folder, rmse
from oasis.oasis_methods import constrained_oasisAR1
from scipy.io import loadmat

import napari_firing_rates as fr
from napari_firing_rates.direct.calibration.heuristics import noise_estimate, robust_baseline
from napari_firing_rates.direct.fitting.methods import fit_likelihood
from napari_firing_rates.direct.fitting.newton import Problem
from napari_firing_rates.direct.likelihoods.calcium import poisson_likelihood
from napari_firing_rates.direct.model import Acquisition
from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.spikes.infer import load_model
from napari_firing_rates.spikes.models import fingerprint

sys.path.insert(0, str(data_folder() / "ground-truth"))
import protocol

MODEL = MODELS[0]
REGIMES = ("as recorded", "in a population")
MIN_SECONDS = 50
MIN_SPIKES = 10


@functools.cache
def unseen_neurons():
    """The principal neurons that the model was not trained on."""
    seen = set(load_model(MODEL).neurons)
    neurons = read_ground_truth(data_folder() / "ground-truth")
    unseen = [n for n in neurons if fingerprint(n) not in seen and n.group == "principal"]
    if not unseen:
        sys.exit("The model saw every neuron. Name one that was trained without some.")
    return unseen


def tasks(regime):
    """Each unseen neuron with its longest recording, labels for that, and the true curve."""
    for seed, neuron in enumerate(unseen_neurons()):
        longest = max(neuron.recordings, key=lambda r: len(r.dff) / r.frame_rate)
        if len(longest.dff) < MIN_SECONDS * longest.frame_rate or len(longest.spikes) < MIN_SPIKES:
            continue
        rng = np.random.default_rng(seed)
        if regime == "as recorded":
            recording = protocol.as_imaged(longest._asdict())
        else:
            recording = protocol.in_a_population(longest._asdict(), rng)
        yield neuron, recording, *protocol.tuning_task(recording, rng)


def direct(recording, design, **options):
    if options.get("method", "auto") == "auto":
        options["spike_model"] = MODEL
    frame_rate = recording["frame_rate"]
    return fr.estimate_direct(recording["dff"], design, frame_rate=frame_rate, **options)


def network(recording, indicator):
    options = {"frame_rate": recording["frame_rate"], "indicator": indicator, "model": MODEL}
    return fr.infer_spikes(recording["dff"], **options).rate.values


def recorded_rate(recording):
    edges = (np.arange(len(recording["dff"]) + 1) - 0.5) / recording["frame_rate"]
    return np.histogram(recording["spikes"], edges)[0] * recording["frame_rate"]


def curve_scores(estimate, true):
    """The error; that with the right total; and the excess in the lowest quarter of conditions."""
    shape = estimate * true.sum() / estimate.sum()
    return {
        "error": protocol.tuning_error(estimate, true),
        "shape": protocol.tuning_error(shape, true),
        "floor": (shape - true)[:2].mean() / true.mean(),
        "too high": estimate.sum() / true.sum(),
    }


def interval_scores(result, true):
    factor = true.sum() / result.rate.values.sum()
    inside = (result.lower.values * factor <= true) & (true <= result.upper.values * factor)
    return {
        "shape covered": inside.mean(),
        "scale covered": float(result.scale_lower <= factor <= result.scale_upper),
        "scale ratio": float(result.scale_upper / result.scale_lower),
        "determined": int(result.amplitude_determined),
        "network used": float(result.network_used),
    }


def curve_table(methods=("auto", "exact")):
    rows = []
    for regime in REGIMES:
        for neuron, recording, labels, true in tasks(regime):
            for indicator in (neuron.indicator, None):
                case = {"regime": regime, "named": bool(indicator), "neuron": neuron.name}
                rate = network(recording, indicator)
                averaged = np.array([rate[labels == k].mean() for k in range(len(true))])
                rows.append(case | {"method": "averaged"} | curve_scores(averaged, true))
                for method in methods if indicator else ["auto"]:
                    design = fr.Conditions(labels)
                    result = direct(recording, design, method=method, indicator=indicator)
                    scores = curve_scores(result.rate.values, true) | interval_scores(result, true)
                    rows.append(case | {"method": method} | scores)
    return pd.DataFrame(rows)


def summary(table):
    statistics = {"neuron": "count", "error": "median", "shape": "median", "floor": "mean"}
    statistics |= {"too high": "max", "shape covered": "mean", "scale covered": "mean"}
    statistics |= {"scale ratio": "median", "determined": "sum", "network used": "mean"}
    return table.groupby(["regime", "named", "method"]).agg(statistics).round(3).to_string()


def curves():
    """The protocol's tuning task, with and without the indicator named."""
    print(summary(curve_table()))


def beyond():
    """Noise beyond the network's range: added, or because ΔF/F is four times too large."""
    rng = np.random.default_rng(0)
    rows = []
    for neuron, recording, labels, true in list(tasks("in a population"))[::2]:
        dff = recording["dff"]
        cases = {"noise of 0.45": dff + rng.normal(0, 0.45, len(dff)), "four times": 4 * dff}
        for regime, trace in cases.items():
            for method in ("auto", "exact"):
                result = direct(recording | {"dff": trace}, fr.Conditions(labels), method=method)
                case = {"regime": regime, "named": False, "neuron": neuron.name, "method": method}
                rows.append(
                    case | curve_scores(result.rate.values, true) | interval_scores(result, true)
                )
    print(summary(pd.DataFrame(rows)))


def fitted_to(rate, design, frame_rate):
    """The design's rate in each frame, fitted to a rate as if that were counted spikes."""
    frames = np.arange(len(rate))
    problem = Problem(design._bind(Acquisition(frames / frame_rate, frame_rate, frames == 0)))
    counts = rate / frame_rate
    fit = fit_likelihood(problem, poisson_likelihood(counts), counts.mean(), 0.0, frame_rate)
    return fit.per_frame * frame_rate


def design_of_each_kind(recording, labels):
    """Designs under which the cell is tuned, made from the task's labels or from its spikes."""
    rng = np.random.default_rng(0)
    frame_rate = recording["frame_rate"]
    away_from_peak = (7 - labels + 1) // 2 * 22.5 * np.where(labels % 2, 1, -1)
    fine_labels, _ = protocol.tuning_task(recording, rng, conditions=20)
    one_frame_ahead = np.roll(recorded_rate(recording), -1)
    source, _ = fluorescence(0.2 * one_frame_ahead + 0.5, frame_rate, rng, noise=0.05)
    return {
        "VonMises": fr.VonMises(90 + away_from_peak),
        "RateMap": fr.RateMap(labels[:, None, None] == np.arange(8).reshape(2, 4)),
        "PlaceField": fr.PlaceField(fine_labels, min_speed=0),
        "Covariates": fr.Covariates(labels),
        "Coupling": fr.Coupling(source, 3 / frame_rate, tau=0.5, amplitude=1),
    }


def designs():
    """The other designs, against their fit to the recorded spikes."""
    rows = []
    for regime in REGIMES:
        for neuron, recording, labels, _ in tasks(regime):
            frame_rate = recording["frame_rate"]
            rate = network(recording, neuron.indicator)
            for name, design in design_of_each_kind(recording, labels).items():
                true = fitted_to(recorded_rate(recording), design, frame_rate)
                fit = functools.partial(direct, recording, design, indicator=neuron.indicator)
                estimates = {
                    "auto": fit().fitted_rate.values,
                    "averaged": fitted_to(rate, design, frame_rate),
                }
                if name in ("RateMap", "PlaceField"):  # The truth is not smoothed.
                    estimates["unsmoothed"] = fit(smoothness=0).fitted_rate.values
                for method, estimate in estimates.items():
                    case = {"regime": regime, "design": name, "method": method}
                    rows.append(case | curve_scores(estimate, true))
    medians = (
        pd.DataFrame(rows).groupby(["regime", "design", "method"])[["error", "shape"]].median()
    )
    print(medians.unstack().round(3).to_string())


def averaged_oasis(dff, frame_rate, tau):
    """With the paper's calibration: a spike is the 95th percentile of the events."""
    above = dff - robust_baseline(dff, frame_rate)
    events = constrained_oasisAR1(above, np.exp(-1 / (tau * frame_rate)), noise_estimate(above))[1]
    size = np.percentile(events[events > 1e-6], 95) if events.max() > 1e-6 else 1
    return events / size * frame_rate


def trial_average_errors(recording, indicator, tau):
    """Each method's RMS error. Those that lag the spikes are read a frame late, as in the paper."""
    frame_rate = recording["frame_rate"]
    design = fr.Trials(np.arange(0, len(recording["dff"]), 60) / frame_rate, 60 / frame_rate)

    def average(rate):
        return rate.reshape(-1, 60).mean(axis=0)

    exact = direct(recording, design, indicator=indicator, method="exact").rate.values
    estimates = {
        "auto": direct(recording, design, indicator=indicator).rate.values,
        "averaged network": average(network(recording, indicator)),
        "exact": np.roll(exact, -1),
        "averaged OASIS": np.roll(average(averaged_oasis(recording["dff"], frame_rate, tau)), -1),
    }
    true = average(recorded_rate(recording))
    return {method: rmse(estimate, true) for method, estimate in estimates.items()}


def figure_5():
    """The trial-averaged rate at 10 Hz, from each recording of 20 trials or more."""
    rows = []
    rng = np.random.default_rng(0)
    for neuron in unseen_neurons():
        dataset = neuron.dataset[:4]
        tau = {"DS09": 0.3, "DS14": 1.0}.get(dataset)
        for whole in neuron.recordings if tau else []:
            recording = protocol.as_imaged(whole._asdict(), 10)
            dff = recording["dff"][: len(recording["dff"]) // 60 * 60]
            for noise in (0, 0.15) if len(dff) >= 20 * 60 else []:
                noisy = recording | {"dff": dff + noise * rng.normal(size=len(dff))}
                errors = trial_average_errors(noisy, neuron.indicator, tau)
                rows.append({"data": dataset, "noise": noise} | errors)
    groups = pd.DataFrame(rows).groupby(["data", "noise"])
    print(groups.median().assign(recordings=groups.size()).round(3).to_string())


def shifted():
    """False positives: the task's labels, rotated by a fifth to four fifths of the recording."""
    rng = np.random.default_rng(0)
    for regime in REGIMES:
        p_values = []
        for _, recording, labels, _ in tasks(regime):
            # Round shares would be whole periods of the stimulus that some cells saw.
            for share in rng.uniform(0.2, 0.8, 8):
                design = fr.Conditions(np.roll(labels, round(share * len(labels))))
                p_values.append(direct(recording, design).p_value.item())
        shares = [
            f"{np.mean(np.less(p_values, level)):.1%} under {level}" for level in (0.05, 0.01)
        ]
        print(f"{regime}: of {len(p_values)} p-values, {' and '.join(shares)}")


def trials():
    """The same traces, labelled as trials: the factor within which nine cells in ten stay."""
    rows = []
    for _, recording, labels, _ in list(tasks("in a population"))[::2]:
        time = np.arange(len(labels)) / recording["frame_rate"]
        for method in ("auto", "exact", "markov", "sequential", "linear"):
            logs = {}
            for length in (np.inf, 30, 10, 2):
                coords = {"time": time, "trial": ("time", time // length)}
                dff = xr.DataArray(recording["dff"], coords, "time")
                result = direct(recording | {"dff": dff}, fr.Conditions(labels), method=method)
                logs[length] = np.log([result.rate.mean(), result.tau, result.amplitude])
            whole = logs.pop(np.inf)
            rows += [(method, length, *abs(own - whole)) for length, own in logs.items()]
    table = pd.DataFrame(rows, columns=["method", "seconds", "height", "tau", "amplitude"])
    print(f"{len(table) // 15} neurons")
    print(np.exp(table.groupby(["method", "seconds"]).quantile(0.9)).round(3).unstack().to_string())


def place_cell(name):
    """The trace and the position, each on its own clock."""
    folder = data_folder() / "recordings" / "place-cell" / name
    names = ("ca_trace", "ca_time", "behav_vec", "behav_time")
    trace, time, position, position_time = (loadmat(folder / f"{n}.mat")[n] for n in names)
    return (
        xr.DataArray(trace.ravel(), {"time": time.ravel()}, "time"),
        xr.DataArray(position, {"time": position_time.ravel()}, ("time", "axis")),
    )


def places():
    """Two miniscope cells: their maps, how well two halves agree, and the position shifted."""
    for name in ("Linear_track_data", "Open_field_data"):
        dff, position = place_cell(name)
        fit = functools.partial(fr.estimate_direct, indicator="GCaMP6f", spike_model=MODEL)
        result = fit(dff, fr.PlaceField(position))
        odd_minutes = dff.time // 60 % 2 == 1
        halves = [
            fit(dff.where(half), fr.PlaceField(position)) for half in (odd_minutes, ~odd_minutes)
        ]
        agreement = xr.corr(*(half.rate for half in halves)).item()
        moved = fit(
            dff, fr.PlaceField(position.copy(data=np.roll(position, len(position) // 3, 0)))
        )
        peak = [round(result[v].item()) for v in result if v.startswith("preferred")]
        print(
            f"{name}: peak {result.peak_rate.item():.1f} spikes/s at {peak}, "
            f"{result.spatial_information.item():.2f} bits/spike, p {result.p_value.item():.1g}, "
            f"min_speed {result.min_speed:.1f}; halves r {agreement:.2f}; shifted "
            f"{moved.spatial_information.item():.2f} bits/spike, p {moved.p_value.item():.2f}"
        )


if __name__ == "__main__":
    chosen(curves, beyond, designs, figure_5, shifted, trials, places)
