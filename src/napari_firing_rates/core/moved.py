"""Import paths of earlier releases, which lead to where each module is now."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = __name__.partition(".")[0]

MOVED = {
    "direct.behaviour": "direct.designs.behaviour",
    "direct.calcium_fit": "direct.calibration.calcium_fit",
    "direct.calibration": "direct.calibration.decision",
    "direct.designs": "direct.designs.conditions",
    "direct.exact": "direct.likelihoods.exact",
    "direct.fitting": "direct.fitting.newton",
    "direct.heuristics": "direct.calibration.heuristics",
    "direct.learned": "direct.fitting.learned",
    "direct.likelihoods": "direct.likelihoods.calcium",
    "direct.matrices": "direct.fitting.matrices",
    "direct.methods": "direct.fitting.methods",
    "direct.place": "direct.designs.place",
    "direct.receptive_field": "direct.designs.receptive_field",
    "direct.regression": "direct.designs.regression",
    "direct.significance": "direct.fitting.significance",
    "direct.stimulus": "direct.designs.stimulus",
    "direct.uncertainty": "direct.fitting.uncertainty",
    "plugin.viewer.canvas_guard": "plugin.viewer.window.canvas_guard",
    "plugin.viewer.colour_bar": "plugin.viewer.window.colour_bar",
    "plugin.viewer.editors": "plugin.viewer.layers.editors",
    "plugin.viewer.entries": "plugin.viewer.state.form_values",
    "plugin.viewer.layer_list": "plugin.viewer.layers.layer_list",
    "plugin.viewer.marks": "plugin.viewer.window.roi_overlay",
    "plugin.viewer.outcomes": "plugin.viewer.state.result_state",
    "plugin.viewer.placement": "plugin.viewer.state.placement",
    "plugin.viewer.plot_canvas": "plugin.viewer.plot.canvas",
    "plugin.viewer.plot_dock": "plugin.viewer.plot.dock",
    "plugin.viewer.pointer": "plugin.viewer.layers.pointer",
    "plugin.viewer.recordings": "plugin.viewer.state.recordings",
    "plugin.viewer.result_layers": "plugin.viewer.layers.result_layers",
    "plugin.viewer.roi_layers": "plugin.viewer.layers.roi_layers",
    "plugin.viewer.rois": "plugin.viewer.state.rois",
    "plugin.viewer.scene": "plugin.viewer.layers.scene",
    "plugin.viewer.sheets": "plugin.viewer.state.layer_data",
    "plugin.viewer.sliders": "plugin.viewer.layers.sliders",
    "plugin.viewer.window": "plugin.viewer.window.additions",
    "plugin.viewer.workspace": "plugin.viewer.state.workspace",
    "prepare.artefact_search": "prepare.artefacts.search",
    "prepare.artefacts": "prepare.artefacts.mask",
    "prepare.baseline": "prepare.baseline.relative",
    "prepare.baseline_graph": "prepare.baseline.levels",
    "prepare.baseline_kernels": "prepare.baseline.kernels",
    "prepare.baseline_plan": "prepare.baseline.plan",
    "prepare.darkness": "prepare.artefacts.darkness",
    "prepare.edges": "prepare.artefacts.edges",
    "prepare.gain_steps": "prepare.baseline.gain_steps",
    "prepare.haemodynamics": "prepare.haemodynamics.correct",
    "prepare.lights": "prepare.haemodynamics.lights",
    "prepare.motion": "prepare.motion.correct",
    "prepare.neuropil": "prepare.extraction.neuropil",
    "prepare.nonrigid": "prepare.motion.nonrigid",
    "prepare.repeated_light": "prepare.artefacts.repeated_light",
    "prepare.rigid": "prepare.motion.rigid",
    "prepare.ripple": "prepare.artefacts.ripple",
    "prepare.roi_means": "prepare.extraction.roi_means",
    "prepare.surrounds": "prepare.extraction.surrounds",
    "prepare.trace_baseline": "prepare.baseline.near_zero",
    "prepare.traces": "prepare.extraction.traces",
    "prepare.unmixing": "prepare.extraction.unmixing",
    "spikes.bridges": "spikes.gap_filling",
    "spikes.training.windowed_training": "spikes.training.theis_training",
    "spikes.windowed": "spikes.theis",
    "widefield.carrying": "widefield.segmented_solve",
    "workflow.ledger": "workflow.option_usage",
}


def forwarding(old_path: str) -> Callable[[str], object]:
    """A module's ``__getattr__``, which gives the names of the module that had this path.

    A package that took over a module's path sets it in its ``__init__.py``.
    """
    new_path = f"{PACKAGE}.{MOVED[old_path.removeprefix(PACKAGE + '.')]}"
    is_package = new_path.startswith(f"{old_path}.")

    def attribute(name: str) -> object:
        # Python asks for a submodule as an attribute first, and imports it if there is none.
        if name.startswith("__") or (is_package and importlib.util.find_spec(f"{old_path}.{name}")):
            raise AttributeError(f"module {old_path!r} has no attribute {name!r}")
        return getattr(importlib.import_module(new_path), name)

    return attribute


class _OldPaths(MetaPathFinder, Loader):
    """Makes a forwarding module for each old path at which there is no file."""

    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        package, _, within = fullname.partition(".")
        if package == PACKAGE and within in MOVED:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarding(module.__name__)


def keep_old_paths() -> None:
    """Let Python import the old paths. It asks here only after it has found no file."""
    sys.meta_path.append(_OldPaths())
