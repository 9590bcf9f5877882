"""The numbers of each ROI, and the events, in every table, export and caption."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import napari_firing_rates as fr
from napari_firing_rates.cli import app
from napari_firing_rates.simulate.cells import fluorescence
from napari_firing_rates.workflow.kinds import caption, for_showing, kind_entry, overview

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["=1+1", "quiet", "flat"]
ADDED = [
    "mean_rate (spikes/s)",
    "mean_rate_lower (spikes/s)",
    "mean_rate_upper (spikes/s)",
    "p_value",
    "active",
    "event_rate (events/s)",
]


@pytest.fixture(scope="module")
def traces():
    """A cell that is busier in its second half, another, and a constant one. Time starts at 100."""
    rates = np.repeat([[0.3, 0.5, 0], [2, 0.5, 0]], 300, axis=0)
    dff, _ = fluorescence(rates, 10, np.random.default_rng(0), amplitude=0.4, noise=0.03)
    dff[:, 2] = 0
    coords = {"time": 100 + np.arange(600) / 10, "roi": NAMES}
    return xr.DataArray(dff, coords, ("time", "roi"), attrs={"source": ["data/@day 1.tif"]})


@pytest.fixture(scope="module")
def result(traces):
    """Its first ROI is made active and its second inactive. The third cannot be judged."""
    with pytest.warns(fr.InputWarning, match="constant"):
        result = fr.infer_spikes(traces)
    result["p_value"][:2] = [1e-9, 0.4]
    result["active"][:2] = [True, False]
    return result


def cli(*words, code=0):
    outcome = CliRunner().invoke(app, list(map(str, words)))
    assert outcome.exit_code == code, outcome.output
    return outcome.output


def test_a_row_for_each_roi_says_where_it_came_from(result):
    judged = result.assign_coords(verdict=("roi", ["accepted", "rejected", ""]))
    fr.save(judged, "rois.csv", rows="rois")
    table = pd.read_csv("rois.csv")
    assert list(table) == [*fr.tabulate(judged), "format_version"]
    assert table["roi"].tolist() == ["'=1+1", "quiet", "flat"]
    assert set(table["recording"]) == {"'@day 1.tif"}
    assert table["verdict"].fillna("").tolist() == ["accepted", "rejected", ""]
    assert table["active"].fillna("blank").tolist() == [True, False, "blank"]
    assert set(table["software"]) == {result.software}
    assert set(table["spike_model_sha256"]) == {result.spike_model_sha256}
    for column in set(ADDED) - {"active"}:
        np.testing.assert_allclose(table[column], result[column.split()[0]])


def test_the_events_are_those_that_the_event_rate_counts(result):
    events = fr.tabulate(result, rows="events")
    counts = events["roi"].value_counts()
    np.testing.assert_allclose(counts[NAMES[:2]] / 60, result.event_rate[:2])
    assert events["onset (s)"].between(100, 160).all() and (events["duration (s)"] > 0).all()
    assert events.groupby("roi")["active"].all().to_dict() == {"=1+1": True, "quiet": False}
    backwards = fr.tabulate(result.isel(roi=[2, 1, 0]).chunk(time=7), rows="events")
    pd.testing.assert_frame_equal(
        backwards.sort_values(["roi", "onset (s)"], ignore_index=True), events
    )
    none = fr.tabulate(result.isel(roi=[2]), rows="events")
    assert none.empty and list(none) == list(events)


def test_the_released_columns_of_the_tidy_table_keep_their_places(result):
    fr.save(result, "rates.csv")
    table = pd.read_csv("rates.csv")
    assert list(table) == [
        *["roi", "time (s)", "rate (spikes/s)", "dff (ΔF/F)", "noise_level (% ΔF/F per √Hz)"],
        *["expected_correlation", "frame", "format_version", *ADDED],
    ]
    assert table["active"][::600].fillna("blank").tolist() == [True, False, "blank"]


def test_a_store_keeps_every_number(result):
    fr.save(result, "a.zarr")
    loaded = fr.load("a.zarr")
    xr.testing.assert_identical(loaded, result)
    assert loaded.active.dtype == bool
    pd.testing.assert_frame_equal(fr.tabulate(loaded), fr.tabulate(result))


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [[0, 1, 2], 0])
def test_nwb_has_the_rois_and_the_events(result, chosen):
    import pynwb

    part = result.isel(roi=chosen)
    fr.save(part, "a.nwb")
    assert not pynwb.validate(path="a.nwb")
    with pynwb.NWBHDF5IO("a.nwb") as file:
        module = file.read().processing["ophys"]
        assert module["rois"]["event_rate"].description.endswith("in events/s.")
        rois = module["rois"].to_dataframe()
        events = module["events"].to_dataframe().sort_values(["roi_id", "start_time"])
    for column in ADDED:
        name = column.split()[0]
        np.testing.assert_array_equal(rois[name], np.ravel(part[name]))
    listed = fr.tabulate(part, rows="events")
    assert events["roi"].tolist() == listed["roi"].tolist()
    assert events["roi"].tolist() == rois["roi"][events["roi_id"]].tolist()
    np.testing.assert_allclose(events["start_time"], listed["onset (s)"])
    np.testing.assert_allclose(events["stop_time"] - events["start_time"], listed["duration (s)"])


CHANGES = {
    "sliced": lambda result: result.sel(time=slice(130, None)),
    "coarsened": lambda result: result.coarsen(time=2).mean(),
    "masked": lambda result: result.assign(rate=result.rate.where(result.time > 130)),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_no_stale_number_is_shown_or_saved(result, change):
    part = change(result)
    mean = part.rate.mean("time")
    with pytest.warns(fr.InputWarning, match="cut or changed"):
        table = fr.tabulate(part)
        events = fr.tabulate(part, rows="events")
    assert [name for name in ADDED if name in table] == [ADDED[0], ADDED[-1]]
    np.testing.assert_allclose(table[ADDED[0]], mean)
    seconds = part.rate[:, 0].count().item() * np.diff(part.time).mean()
    assert table[ADDED[-1]][0] == pytest.approx(sum(events["roi"] == "=1+1") / seconds)
    words = caption(for_showing(part))
    assert "not tested" in words and "limits" not in words
    fr.save(part, "part.zarr")
    stored = fr.load("part.zarr")
    np.testing.assert_allclose(stored.mean_rate, mean)
    assert "mean_rate_upper" not in stored and "cut or changed" in stored.warnings[-1]


def test_a_mean_over_a_part_has_none_of_the_numbers_of_the_whole(result):
    mean = result.isel(time=slice(100)).mean("time", keep_attrs=True)
    with pytest.warns(fr.InputWarning, match="cut or changed"):
        table = fr.tabulate(mean)
    assert "rate (spikes/s)" in table and not set(ADDED) & set(table)


def test_chosen_rois_keep_their_numbers(result):
    whole = fr.tabulate(result)
    for part in (result.sel(roi="=1+1"), result.where(result.active, drop=True)):
        pd.testing.assert_frame_equal(fr.tabulate(part), whole[:1])


@pytest.mark.parametrize("version", [1, 2])
def test_results_of_earlier_releases_give_what_their_rates_hold(version):
    old = fr.load(FIXTURES / f"format-{version}" / "spikes.zarr")
    table = fr.tabulate(old)
    assert [name for name in ADDED if name in table] == [ADDED[0], ADDED[-1]]
    np.testing.assert_allclose(table[ADDED[0]], old.rate.mean("time"))
    assert len(fr.tabulate(old, rows="events")) == pytest.approx(4 * table[ADDED[-1]].sum())
    assert "not tested" in caption(for_showing(old))


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("suffix", [".csv", ".nwb", ".png"])
def test_results_of_earlier_releases_export(version, suffix):
    fr.save(fr.load(FIXTURES / f"format-{version}" / "spikes.zarr"), f"old{suffix}")
    assert Path(f"old{suffix}").stat().st_size > 10_000


def test_the_words_for_active_inactive_and_unjudged_rois(result):
    by_hand = {"mean_rate_lower": 0.5, "mean_rate_upper": 123.4}
    result = result.assign({name: 0 * result.mean_rate + own for name, own in by_hand.items()})
    assert caption(result, 0).startswith("active (p < 0.001)")
    assert "spikes/s (90% limits 0.5 to 120)" in caption(result, 0)
    assert caption(result, 1).startswith("inactive: cannot be told from noise (p = 0.4)")
    assert caption(result, 2).startswith("activity could not be judged")
    assert overview(result).startswith("1 of 3 ROIs active, and 1 could not be judged. Medians")
    assert f"mean rate {result.mean_rate[0].item():.2g} spikes/s (90%" in overview(result)
    assert overview(result.isel(roi=[1])) == "0 of 1 ROI active."


def test_only_an_inactive_roi_is_covered_on_the_map(result):
    outlined = result.assign_coords(pixels=("roi", ["1 3 0 0 1", "1 3 0 1 2", "1 3 0 2 3"]))
    *_, mean, cover = kind_entry(result).pictures(outlined)
    np.testing.assert_allclose(mean.values, result.mean_rate)
    assert cover.values.notnull().values.tolist() == [False, True, False]


def test_deconvolution_has_a_table_and_no_events(traces):
    result = fr.infer_spikes(traces[:, :2], model="deconvolution")
    assert {"mean_rate (arbitrary)", "active"} <= set(fr.tabulate(result))
    assert overview(result).endswith("of 2 ROIs active.")
    with pytest.raises(fr.InputError, match="has no events"):
        fr.save(result, "events.csv", rows="events")
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_tuning_has_a_table_that_is_not_mixed_with_that_of_spikes(traces, result):
    cells = traces[:, :2].assign_coords(time=traces.time - 100)
    tuning = fr.estimate_direct(cells, fr.Conditions(np.arange(600) // 20 % 3), method="linear")
    np.testing.assert_array_equal(fr.tabulate(tuning)["peak_rate (spikes/s)"], tuning.peak_rate)
    fr.save(tuning, "tuning.zarr")
    fr.save(result, "spikes.zarr")
    output = cli("table", "spikes.zarr", "tuning.zarr", "--out", "a.csv", code=1)
    assert "tuning.zarr is of another analysis" in output


def test_a_table_is_refused_where_it_cannot_be(result):
    with pytest.raises(fr.InputError, match=r"End it in one of: \.csv"):
        fr.save(result, "a.zarr", rows="rois")
    with pytest.raises(fr.InputError, match="Choose from: rois, events"):
        fr.tabulate(result, rows="cells")
    with pytest.raises(fr.InputError, match="not of ROIs"):
        fr.tabulate(xr.Dataset({"mean": (("y", "x"), np.eye(2))}, attrs={"kind": "maps"}))


@pytest.mark.slow
def test_the_terminal_gives_an_overview_and_one_table_of_many_results(traces):
    traces[:, :2].to_pandas().to_csv("cells.csv")
    output = cli("spikes", "cells.csv", "--units", "dff", "--out", "a.zarr")
    new = fr.load("a.zarr")
    assert output.splitlines()[-2:] == ["Wrote a.zarr", overview(new)]
    old = FIXTURES / "format-2" / "spikes.zarr"
    cli("table", "a.zarr", old, "--out", "all.csv")
    table = pd.read_csv("all.csv")
    assert table["recording"][:2].tolist() == ["cells.csv"] * 2
    assert table["active"].isna().tolist() == [False, False, True, True]
    np.testing.assert_allclose(table[ADDED[0]], [*new.mean_rate, *fr.load(old).rate.mean("time")])

    events = ["table", "a.zarr", "--rows", "events", "--out"]
    assert "exists already" in cli(*events, "all.csv", code=1)
    assert "would change the input" in cli(*events, "cells.csv", "--overwrite", code=1)
    cli(*events, "all.csv", "--overwrite")
    assert len(pd.read_csv("all.csv")) == len(fr.tabulate(new, rows="events")) > 0
