"""The widget for spike inference."""

from napari import Viewer

from ...plots.activity import is_inactive, of_all_rois
from ..viewer.state.result_state import ResultState
from .analysis import AnalysisPanel


class SpikesWidget(AnalysisPanel):
    """From cells to their spike rates."""

    analysis = "spikes"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.finish_layout(tables=[self.table_button("rois"), self.table_button("events")])

    def summary(self, outcome: ResultState) -> str:
        """How many ROIs are active, and how much those fire."""
        text = f"Done: {of_all_rois(outcome.result)} Click an ROI to plot it."
        if is_inactive(outcome.result).any():
            text += ' To reject the inactive ones, press "Reject inactive" in the ROI manager.'
        return text
