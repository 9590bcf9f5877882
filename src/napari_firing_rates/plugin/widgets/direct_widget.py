"""The widget for direct estimation of tuning."""

from pathlib import Path

from napari import Viewer

from ...core.errors import InputError, counted
from ...core.feedback import listening
from ...io.signals.lines import signal_names
from ...workflow.designs import DESIGNS
from ..viewer.state.result_state import ResultState
from ..viewer.waiting import while_painting
from .analysis import AnalysisPanel

_SIGNIFICANCE = 0.05
_NAMING_A_COLUMN = ("column", "trigger_channel", "frame_clock")


class DirectWidget(AnalysisPanel):
    """From cells and a stimulus to tuning."""

    analysis = "direct"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        for name in _NAMING_A_COLUMN:
            self.options_form.fields[name].offer(self.columns)
        self.finish_layout(tables=[self.table_button("rois")])

    def columns(self) -> list[str]:
        """The names in the stimulus's file."""
        try:
            values = self.options_form.values()
            files = {file.path.name for design in DESIGNS.values() for file in design.files}
            paths = [Path(values[name]) for name in sorted(files) if name in values]
            if not paths:
                raise InputError('There is no file to look into. Choose one under "Stimulus".')
            return while_painting(lambda: _columns(paths[0]))
        except InputError as error:
            self.say(str(error), bad=True)
            return []

    def summary(self, outcome: ResultState) -> str:
        """How many ROIs are tuned, and how far their spikes/s can be trusted."""
        result = outcome.result
        tuned = int((result.p_value < _SIGNIFICANCE).sum())
        rois = counted(result.sizes["roi"], "ROI")
        text = f"Done: {tuned} of {rois} tuned (p < {_SIGNIFICANCE}, uncorrected)."
        factors = result.scale_upper.dropna("roi")
        if len(factors) and (factor := float(factors.median())) > 1:
            text += f" A typical curve's spikes/s may be off by a factor of up to {factor:.2g}."
        return text


def _columns(path: Path) -> list[str]:
    with listening(_Deaf()):
        return signal_names(path)


class _Deaf:
    """While a file is only being looked at, its warnings wait for the run."""

    def progress(self, stage: str, fraction: float) -> None:
        """Ignore it."""

    def warn(self, message: str) -> None:
        """Ignore it."""
