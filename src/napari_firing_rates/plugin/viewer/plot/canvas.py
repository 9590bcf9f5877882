"""The figure of the plotted result, with a cursor that is tied to the time slider."""

from contextlib import AbstractContextManager
from dataclasses import replace

import matplotlib
import numpy as np
import xarray as xr
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QResizeEvent
from qtpy.QtWidgets import QFrame

# isort: split
from matplotlib.artist import Artist
from matplotlib.backend_bases import MouseEvent
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg  # after qtpy has chosen the binding
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

from ....plots.view import Drawn, View
from ..layers.scene import Scene
from ..state.result_state import ResultState

_ZOOM_STEP = 0.7  # of the span, for one click of the wheel
_FEWEST_SAMPLES = 5  # that a zoom leaves in view
_MOST_OVERLAID = 6
_HALF_A_TICK_LABEL = 20  # screen pixels, as is the next
_TICK_LENGTH = 5


class PlotCanvas(FigureCanvasQTAgg):
    """Draws what the workspace plots.

    A new figure is built, laid out and painted in three turns of the event loop, so that the
    window answers in between. Another ROI or span is drawn into the same axes, which is quicker.
    """

    def __init__(self, scene: Scene) -> None:
        super().__init__(Figure())
        self.scene = scene
        self.workspace = scene.workspace
        self.drawn = Drawn()
        self._built: tuple[object, ...] = ()  # all that the figure's axes depend on
        self._shown: tuple[object, ...] = ()  # and all that their contents do
        self._needs_layout = False
        self._needs_paint = False
        self._span: tuple[float, float] | None = None  # as it was last painted
        self._heat_map_stays = False
        self._turn = QTimer(self, singleShot=True, interval=0)
        self._turn.timeout.connect(self._advance)
        self.setMinimumHeight(150)
        self.setToolTip("Click to go to a moment. Scroll to zoom, and double-click to see all.")
        self.cursor_line = QFrame(self)  # a widget, so that playing the movie redraws no plot
        self.cursor_line.setStyleSheet("background: #2aa9d6")
        self.cursor_line.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.cursor_line.hide()
        self.mpl_connect("button_press_event", self._on_click)
        self.mpl_connect("scroll_event", self._on_scroll)

    @property
    def busy(self) -> bool:
        """Whether it has yet to catch up with the workspace."""
        return self._turn.isActive()

    def request(self) -> None:
        """Catch up soon. Several changes make one drawing."""
        self._turn.start()

    def draw_idle(self) -> None:
        """Paint in turn, also when matplotlib asks for it."""
        self._needs_paint = True
        self.request()

    def resizeEvent(self, event: QResizeEvent) -> None:
        """Lay the figure out again for its new size."""
        self._needs_layout = True
        super().resizeEvent(event)

    def current_view(self) -> View:
        """The workspace's view, with the results to compare and the recording's stimulus."""
        plotted = self.workspace.plotted
        view = self.workspace.view
        if plotted is None:
            return view
        compared = tuple((own.told_from(plotted), own.result) for own in self.workspace.compared)
        view = replace(view, compared=compared, overlaid=view.overlaid[:_MOST_OVERLAID])
        if plotted is self.workspace.trace or not plotted.has_traces:
            view = replace(view, roi=0, overlaid=())
        has_own = "event_onset" in plotted.result.coords
        return replace(view, events=None if has_own else plotted.recording.events)

    def themed(self) -> AbstractContextManager[None]:
        """Draw in the viewer's colours."""
        theme = get_theme(self.scene.viewer.theme)
        inked = ["text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"]
        style = dict.fromkeys(inked, theme.text.as_hex())
        paper = dict.fromkeys(["axes.facecolor", "figure.facecolor"], theme.background.as_hex())
        return matplotlib.rc_context(style | paper | {"grid.alpha": 0.3, "font.size": 8})

    def _advance(self) -> None:
        """Do the next thing that is due."""
        plotted = plottable(self.workspace.plotted)
        view = self.current_view()
        panels = (view.shade, view.raster, view.order, view.raw, id(view.events))
        built = (plotted, *panels, self.scene.viewer.theme)
        names = _names(plotted.result, view) if plotted else ()
        shown = (view.roi, view.overlaid, view.span, names, *self.workspace.compared)
        with self.themed():
            if built != self._built or (shown != self._shown and self.drawn.again is None):
                self._built = built
                self._shown = shown
                self._build(plotted, view)
            elif shown != self._shown and self.drawn.again is not None:
                self._heat_map_stays = not self._needs_paint and view.span == self._span
                self._shown = shown
                legends = self._legends()
                self.drawn.again(view)
                self._needs_layout |= legends != self._legends()
                self._needs_paint = True
            elif self._needs_layout:
                self._lay_out()
            elif self._needs_paint:
                self._needs_paint = False
                self._paint()
                self._span = view.span
                self.move_cursor()
        if self._needs_layout or self._needs_paint:
            self.request()

    def _paint(self) -> None:
        """Paint the figure. A heat map that has not changed, which takes longest, is copied."""
        heat_map = self.drawn.heat_map
        if heat_map is None or not self._heat_map_stays:
            self.draw()
            return
        self._heat_map_stays = False
        left, bottom = heat_map.bbox.min
        right, top = self.figure.bbox.max
        beside = Bbox.from_extents(left, 0, right, top)
        under = Bbox.from_extents(left - _HALF_A_TICK_LABEL, 0, right, bottom - _TICK_LENGTH)
        copies = [self.copy_from_bbox(box) for box in (beside, under)]
        (image,) = heat_map.images
        skipped: list[Artist] = [image, heat_map.xaxis]
        if image.colorbar is not None:
            skipped.append(image.colorbar.ax)
        for artist in skipped:
            artist.set_visible(False)
        self.draw()
        for artist in skipped:
            artist.set_visible(True)
        for copy in copies:
            self.restore_region(copy)

    def _legends(self) -> list[bool]:
        return [ax.get_legend() is not None for ax in self.drawn.timelines]

    def _build(self, plotted: ResultState | None, view: View) -> None:
        self.figure.clear()
        self.figure.set_facecolor(matplotlib.rcParams["figure.facecolor"])
        self.figure.set_layout_engine("constrained")
        self.drawn = Drawn()
        if plotted is not None:
            self.drawn = plotted.kind.draw(self.figure, plotted.result, view)
        self._needs_layout = True

    def _lay_out(self) -> None:
        self._needs_layout = False
        self._needs_paint = True
        self._heat_map_stays = False
        engine = ConstrainedLayoutEngine()
        self.figure.set_layout_engine(engine)
        if self.figure.axes and self.isVisible():
            engine.execute(self.figure)
        self.figure.set_layout_engine("none")

    def move_cursor(self) -> None:
        """Put the cursor on the time of the frame in view."""
        time = self.scene.sliders.time() if self.drawn.timelines else None
        if time is None:
            self.cursor_line.hide()
            return
        top = self.drawn.timelines[0].bbox
        lowest = self.drawn.timelines[-1]
        ratio = self.devicePixelRatioF()
        x, _ = lowest.transData.transform((time, 0))
        is_in_view = bool(lowest.bbox.x0 - 1 <= x <= lowest.bbox.x1 + 1)
        if is_in_view:
            height = round((top.y1 - lowest.bbox.y0) / ratio)
            self.cursor_line.setGeometry(
                round(x / ratio), round(self.height() - top.y1 / ratio), 2, height
            )
        self.cursor_line.setVisible(is_in_view)

    def _on_click(self, event: MouseEvent) -> None:
        if event.xdata is None or event.ydata is None or self.busy:
            return
        if event.dblclick:
            self.workspace.change_view(span=None)
        elif event.inaxes is self.drawn.heat_map and self.drawn.rows is not None:
            row = np.clip(round(event.ydata), 0, len(self.drawn.rows) - 1)
            view = self.workspace.view
            earlier = (view.roi, *view.overlaid) if event.modifiers else ()
            self.workspace.select(*dict.fromkeys([*earlier, int(self.drawn.rows[row])]))
        elif event.inaxes in self.drawn.timelines:
            self.scene.sliders.go_to_time(event.xdata)

    def _on_scroll(self, event: MouseEvent) -> None:
        result = self.workspace.result
        if result is None or event.inaxes not in [*self.drawn.timelines, self.drawn.heat_map]:
            return
        if event.inaxes is None or "time" not in result.dims:
            return
        time = result["time"].values
        span = np.array(self.workspace.view.span or (time[0], time[-1]))
        zoomed = event.xdata + (span - event.xdata) * _ZOOM_STEP**event.step
        start, stop = np.clip(zoomed, time[0], time[-1])
        if np.sum((time >= start) & (time <= stop)) >= _FEWEST_SAMPLES:
            self.workspace.change_view(span=(float(start), float(stop)))


def plottable(outcome: ResultState | None) -> ResultState | None:
    """The result, unless it is a whole rate movie: plotting its mean would read every frame."""
    return None if outcome is None or outcome.is_rate_movie else outcome


def _names(result: xr.Dataset, view: View) -> tuple[str, ...]:
    if "roi" not in result.dims:
        return ()
    return tuple(map(str, result["roi"].values[[view.roi, *view.overlaid]]))
