"""The widget for spike inference."""

from napari import Viewer

from ..viewer.state.result_state import ResultState
from .analysis import AnalysisPanel, counted


class SpikesWidget(AnalysisPanel):
    """From cells to their spike rates."""

    analysis = "spikes"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.finish_layout()

    def summary(self, outcome: ResultState) -> str:
        """How many ROIs there are, and their mean rate."""
        rois = counted(outcome.result.sizes["roi"], "ROI")
        mean = f"{outcome.table['mean_rate'].mean():.2g} {outcome.result.rate.attrs['units']}"
        return f"Done: {rois}, at {mean} on average. Click one to plot it."
