import microscope_files as files
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import napari_firing_rates as fr
from napari_firing_rates.core.errors import InputWarning
from napari_firing_rates.io.signals.pulses import find_pulses
from napari_firing_rates.io.signals.triggers import read_triggers

TIME = np.arange(12_000) / 1000
ONSETS = np.array([1.0, 2.5, 4.7, 6.0, 8.2, 10.0])


def line(onsets=ONSETS, width=0.5, time=TIME):
    since = time[:, None] - onsets + 1e-9
    return 5.0 * ((since >= 0) & (since < width)).any(axis=1)


@pytest.fixture
def saved(tmp_path):
    def save(name="lines.csv", **lines):
        pd.DataFrame({"Time(ms)": np.arange(len(TIME))} | lines).to_csv(
            tmp_path / name, index=False
        )
        return tmp_path / name

    return save


@pytest.mark.filterwarnings("ignore:.*blips")
@given(
    seed=st.integers(0, 10**6),
    noise=st.sampled_from([0, 0.02, 0.1, 0.25]),
    bounces=st.integers(0, 4),
    width=st.sampled_from([0.1, 0.5, 1.0]),
    inverted=st.booleans(),
)
def test_noise_bounce_spikes_and_polarity(seed, noise, bounces, width, inverted):
    rng = np.random.default_rng(seed)
    volts = line(width=width)
    for edge in np.flatnonzero(np.diff(volts)):
        volts[edge + 3 : edge + 3 + 3 * bounces : 3] = volts[edge]
    volts[[500, 11_500]] = rng.uniform(5, 40)
    volts = (5 - volts if inverted else volts) + rng.normal(-2, 5 * noise, len(TIME))
    pulses = find_pulses(volts, TIME, "the line")
    np.testing.assert_allclose(pulses.starts, ONSETS, atol=0.012)
    np.testing.assert_allclose(pulses.ends, ONSETS + width, atol=0.02)


@pytest.mark.parametrize("width", [0.001, 0.003, 0.032])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_brief_pulses_and_brief_gaps_of_a_clock(width, noise):
    onsets = 0.5 + 0.033 * np.arange(200)
    volts = line(onsets, width) + np.random.default_rng(0).normal(0, noise, len(TIME))
    np.testing.assert_allclose(find_pulses(volts, TIME, "the line").starts, onsets)


def test_a_clock_that_is_sampled_slowly_or_bounces():
    onsets = 0.505 + np.arange(100) / 30
    slow = TIME[::10]
    assert len(find_pulses(line(onsets, 0.016, slow), slow, "the line").starts) == 100
    fast = np.arange(40_000) / 10_000
    onsets = 0.5 + 0.016 * np.arange(100)
    volts = line(onsets, 0.005, fast) - line(onsets + 0.0002, 0.0002, fast)
    np.testing.assert_allclose(find_pulses(volts, fast, "the line").starts, onsets)


@pytest.mark.parametrize(
    "volts", [np.random.default_rng(0).normal(size=len(TIME)), np.sin(5 * TIME), 0 * TIME]
)
def test_a_line_without_pulses_is_refused(volts):
    with pytest.raises(fr.InputError, match="Choose another line"):
        find_pulses(volts, TIME, "the line")


def test_the_flicker_of_an_unused_line_is_doubted():
    counts = np.random.default_rng(0).random(len(TIME)) < 0.05
    with pytest.warns(InputWarning, match="unused line"):
        find_pulses(127 + counts, TIME, "the line")


def test_smaller_pulses_are_named(saved):
    path = saved(v=line() + line(np.array([11.0])) / 5)
    with pytest.warns(InputWarning, match="1 smaller pulses"):
        assert len(read_triggers(path, channel="v")) == 6
    assert len(read_triggers(path, channel="v", threshold=0.5)) == 7


def test_a_train_is_one_stimulus_when_asked(saved):
    path = saved(v=line((ONSETS[:, None] + [0, 0.1, 0.2]).ravel(), 0.02))
    assert len(read_triggers(path, channel="v")) == 18
    events = read_triggers(path, channel="v", min_gap=0.2)
    np.testing.assert_allclose(events, np.column_stack([ONSETS, [0.22] * 6]))


def test_a_pulse_under_way_at_the_start_has_no_onset(saved):
    with pytest.warns(InputWarning, match="begins during a pulse"):
        events = read_triggers(saved(v=line(np.append(-0.2, ONSETS))), channel="v")
    np.testing.assert_allclose(events["onset"], ONSETS)


@pytest.mark.slow
def test_conditions_as_text_a_list_or_a_file(saved, tmp_path):
    path = saved(v=line(width=0.05))
    for conditions in ("90, 0, blank", "90 0 nan", [90, 0, None], np.array([90, 0, np.nan])):
        events = read_triggers(path, channel="v", conditions=conditions, repeat=True, duration=1)
        np.testing.assert_array_equal(events["value"], [90, 0, np.nan] * 2)
        assert set(events["duration"]) == {1}
    (tmp_path / "list.csv").write_text("speed (cm/s),duration\n" + "5,1\n10,0.8\n" * 3)
    events = read_triggers(path, channel="v", conditions="list.csv")
    assert events["value"].tolist() == [5, 10] * 3 and events["duration"].tolist() == [1, 0.8] * 3
    assert events.attrs == {"name": "speed", "units": "cm/s"}
    (tmp_path / "words.txt").write_text("a\nb\nc\nd\ne\nf\n")
    assert "".join(read_triggers(path, channel="v", conditions="words.txt")["value"]) == "abcdef"
    (tmp_path / "words.txt").write_text("a\nb\nc\n")
    with pytest.raises(fr.InputError, match="'a', may be a header or a condition"):
        read_triggers(path, channel="v", conditions="words.txt", repeat=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": "a,b,c"}, "6 pulses, but there are 3 conditions.*repeat=True"),
        ({"conditions": "a,b,c,d", "repeat": True}, "6 pulses, but there are 4 conditions"),
        ({"conditions": list(range(7))}, "6 pulses, but there are 7 conditions"),
        ({"conditions": "lost.csv", "repeat": True}, "lost.csv does not exist"),
        ({"channel": "w"}, r"no columns named 'w'.*Time\(ms\), v"),
        ({"threshold": 9}, "never crosses"),
    ],
)
def test_refusals(saved, options, message):
    with pytest.raises(fr.InputError, match=message):
        read_triggers(saved(v=line()), **{"channel": "v"} | options)


def test_a_mat_file_needs_its_clock(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"daq": {"lines": np.stack([0 * TIME, line()])}})
    with pytest.raises(fr.InputError, match=r"daq\.lines\[0\]"):
        read_triggers(path, channel="lines", sample_rate=1000)
    with pytest.raises(fr.InputError, match="sample_rate"):
        read_triggers(path, channel="lines[1]")
    np.testing.assert_allclose(
        read_triggers(path, channel="lines[1]", sample_rate=1000)["onset"], ONSETS
    )


def recording(time):
    return xr.DataArray(
        np.zeros(len(time)), {"time": time, "frame": ("time", range(len(time)))}, "time"
    )


@pytest.mark.slow
def test_a_frame_clock_undoes_a_late_start_and_drift(saved):
    frames = 0.4 + 0.051 * np.arange(220)  # two planes, on a clock that runs 2% fast
    path = saved(v=line(), **{"Frame Clock": line(frames, 0.01)})
    np.testing.assert_allclose(read_triggers(path, channel="v")["onset"], ONSETS - 0.4)
    np.testing.assert_allclose(
        read_triggers(path, channel="v", frame_clock="none")["onset"], ONSETS
    )
    movie = recording(np.arange(110) / 10)
    events = read_triggers(path, movie, channel="v")
    np.testing.assert_allclose(events["onset"], (ONSETS - 0.4) / 1.02)
    np.testing.assert_allclose(read_triggers(path, movie[4::2], channel="v"), events)
    with pytest.raises(
        fr.InputError, match="220 pulses, enough for 110 frames, but the recording has 150"
    ):
        read_triggers(path, recording(np.arange(150) / 10), channel="v")


def test_a_pause_that_the_movies_clock_skips(saved):
    frames = np.append(0.1 * np.arange(5, 40), 0.1 * np.arange(55, 115))
    path = saved(v=line(), frame_out=line(frames, 0.01))
    with pytest.warns(InputWarning, match="1 of the 6 pulses .* no frames were taken"):
        events = read_triggers(
            path, recording(np.arange(95) / 10), channel="v", conditions="1,2,3,4,5,6"
        )
    np.testing.assert_allclose(events["onset"], [0.5, 2, 4, 6.2, 8])
    assert events["value"].tolist() == [1, 2, 4, 5, 6]
    with_pause = recording(frames - 0.5)
    np.testing.assert_allclose(read_triggers(path, with_pause, channel="v")["onset"], ONSETS - 0.5)


def test_a_pulse_that_starts_each_trial_belongs_to_its_first_frame(saved):
    frames = (ONSETS[:, None] + 0.02 + 0.1 * np.arange(5)).ravel()
    path = saved(v=line(), frame_out=line(frames, 0.01))
    events = read_triggers(path, recording(np.arange(len(frames)) / 10), channel="v")
    np.testing.assert_allclose(events["onset"], 0.5 * np.arange(len(ONSETS)), atol=0.025)


def test_brukers_xml_says_when_the_voltages_began(saved, tmp_path):
    name = "T-1_Cycle00001_VoltageRecording_001.csv"
    saved(name, **{" Input 0": line()})
    index = files.bruker(tmp_path, 1) / "T-1.xml"  # its first frame is at 5 s
    voltage = f'<VoltageRecording dataFile="{name}" absoluteTime="4.75"/><Frame'
    index.write_text(index.read_text().replace("<Frame", voltage, 1))
    np.testing.assert_allclose(read_triggers(tmp_path, channel="input 0")["onset"], ONSETS - 0.25)


def test_retina_bars(recordings):
    (path,) = (recordings / "retina-bars").glob("*.mat")
    traces = fr.read_traces(path, variable="roi_sums")
    with pytest.warns(InputWarning, match="taken as ms"):
        events = read_triggers(path, traces, channel="ch1_t_stim")
    assert traces.frame_rate == 7.8125 and len(events) == 40 and events["onset"][0] == 4.968


def test_thorsync(recordings):
    frames = read_triggers(recordings / "thorsync", channel="Frame Out", frame_clock="none")
    assert len(frames) == 30 and frames["onset"][0] == pytest.approx(24_766 / 30_000, abs=1e-4)
    for clock in ("auto", "Frame Counter"):
        captures = read_triggers(recordings / "thorsync", channel="Capture On", frame_clock=clock)
        np.testing.assert_allclose(
            captures["onset"], frames["onset"][::10] - frames["onset"][0], atol=0.02
        )
