"""What could be imported from release 0.1.0 still can be."""

import importlib
import importlib.util
from pathlib import Path

import pytest

import napari_firing_rates as fr

MODULES = (Path(__file__).parent / "fixtures" / "modules-0.1.0.txt").read_text().split()

PUBLIC_NAMES = {
    "direct.designs": ["Conditions", "Trials", "VonMises"],
    "direct.place": ["PlaceField"],
    "direct.receptive_field": ["RateMap"],
    "direct.regression": ["Coupling", "Covariates"],
    "prepare.artefacts": ["mask_artefacts"],
    "prepare.baseline": ["dff"],
    "prepare.haemodynamics": ["correct_haemodynamics"],
    "prepare.motion": ["compare_motion", "correct_motion"],
    "prepare.traces": ["extract_traces"],
}


def test_every_module_is_found():
    assert [name for name in MODULES if importlib.util.find_spec(name) is None] == []


@pytest.mark.parametrize("path", PUBLIC_NAMES)
def test_a_module_that_moved_gives_its_functions_and_classes(path):
    module = importlib.import_module(f"napari_firing_rates.{path}")
    for name in PUBLIC_NAMES[path]:
        assert getattr(module, name) is getattr(fr, name)
    assert not hasattr(module, "no_such_name")


def test_a_path_that_never_was_is_refused():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("napari_firing_rates.prepare.no_such_module")
