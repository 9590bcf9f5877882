"""The widget that lays an atlas on a wide-field movie, and takes the traces of its areas."""

from collections.abc import Callable

from napari import Viewer

from ...core.errors import InputError
from ...core.results import kind_of
from ...widefield.atlas.allen import ALLEN
from ...widefield.atlas.model import Atlas
from ...workflow.calls import Call, Name, run_calls
from ...workflow.options import Form, Option
from ..viewer.jobs import Job
from ..viewer.state.result_state import ResultState
from .atlas_layers import Overlay
from .inputs import Inputs
from .panel import Panel

_OPTIONS = [
    Option(
        "source",
        "Atlas",
        'A label image, or "allen" for the dorsal cortex of the Allen mouse brain atlas.',
        Form.PATH | Form.TEXT,
        default=ALLEN,
        choices=(ALLEN,),
    ),
    Option("names", "Names", "For a label image: a table of label and name.", Form.PATH),
    Option(
        "landmarks",
        "Landmarks",
        "A table of name, y and x, in the atlas's pixels. The Allen atlas has bregma and lambda.",
        Form.PATH,
    ),
    Option(
        "mirrored",
        "The image is mirrored",
        "Tick it if, with the nose up, the animal's left is on the right of the image.",
        Form.SWITCH,
        default=False,
    ),
]


class AtlasWidget(Panel):
    """Landmarks, outlines, the traces of named areas, and maps on the atlas's grid."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.inputs = Inputs(self, cells=False)
        self._form = self.form("atlas", _OPTIONS)
        self.place_button = self.action(
            "Place landmarks", "Read the atlas, then click its landmarks on the movie.", self.place
        )
        self.traces_button = self.action(
            "Area traces", "The rate of each area, and their correlations.", self.take_traces
        )
        self.maps_button = self.action(
            "Maps to atlas", "Resample the maps in view, to average animals.", self.resample
        )
        self.lay_out(
            [self.inputs.recording_rows, *self._form.parts],
            {},
            [self.place_button, self.traces_button, self.maps_button],
            [self.save_button(), self.copy_button(), self.cancel_button],
        )

    @property
    def overlay(self) -> Overlay | None:
        """The atlas on the recording in use, if it has one."""
        return Overlay.of(self._scene.layers, self._workspace.recording)

    def refresh(self) -> None:
        """Show the entries of the recording in use, and mirror its outlines to match."""
        self.inputs.refresh()
        self._form.refresh()
        overlay = self.overlay
        if overlay is not None and overlay.mirrored != self.mirrored.value:
            overlay.mirrored = self.mirrored.value
            overlay.follow()

    def _reading(self) -> Call:
        """The call that reads the atlas of the form."""
        values = self._form.values()
        files = {name: values.get(name) for name in ("names", "landmarks")}
        return Call.of("atlas", "fr.read_atlas", values.get("source", ALLEN), **files)

    def place(self) -> None:
        """Read the atlas, and let the user click or move its landmarks."""
        recording = self._workspace.recording
        if recording is None or not recording.is_movie:
            raise InputError("No movie is open. Drop a wide-field stack on the window.")
        reading = self._reading()

        def work(job: Job) -> Atlas:
            job.progress("Reading the atlas", 0)
            return run_calls([reading], {})["atlas"]

        def done(atlas: Atlas) -> str:
            if len(atlas.landmarks) < 2:
                raise InputError('The atlas needs two or more landmarks. Choose their "Landmarks".')
            Overlay.show(self._scene.layers, recording, atlas, reading).to_the_top()
            self.refresh()
            first, second, *others = atlas.landmarks
            more = f", and if you can {', '.join(others)}" if others else ""
            return (
                f"Click {first}, then {second}{more}. The outlines follow when you select and drag "
                "a landmark, and the status bar names the area under the pointer."
            )

        self.start(work, done)

    def take_traces(self) -> None:
        """The traces of the areas, from the rate movie in view."""
        call = Call.of("areas", "fr.region_rates", Name("result"), Name("atlas"))

        def done(outcome: ResultState) -> str:
            return f"Done: {outcome.result.sizes['roi']} areas. Click one to plot it."

        self._apply(call, "result", self._workspace.rate_movie(), done)

    def resample(self) -> None:
        """Put the maps in view on the atlas's grid."""
        maps = self._workspace.outcome
        if maps is None or kind_of(maps.result) != "maps":
            raise InputError('No map is in view. Make one under "Maps" in Wide-field.')
        call = Call.of("maps", "fr.to_atlas", Name("maps"), Name("atlas"))
        done = 'Done: the maps lie beside the movie, and are what "Save result…" now saves.'
        self._apply(call, "maps", maps, lambda outcome: done)

    def _apply(
        self, call: Call, name: str, source: ResultState, done: Callable[[ResultState], str]
    ) -> None:
        """Make a call on the aligned atlas and on a result, which the call knows by ``name``."""
        overlay = self.overlay
        if overlay is None or overlay.reading != self._reading():
            raise InputError('This atlas is not on the movie yet. Press "Place landmarks".')
        aligning = Call.of(
            "atlas", "fr.align_atlas", Name("atlas"), overlay.points(), mirrored=overlay.mirrored
        )
        lines = "".join(f"{each}\n" for each in (overlay.reading, aligning, call))
        variables = {name: source.result, "atlas": overlay.atlas}
        overlay.landmarks.mode = "pan_zoom"  # from now on, a click is for plotting

        def work(job: Job) -> ResultState:
            result = run_calls([aligning, call], variables)[call.target]
            script = source.script and source.script + lines
            return ResultState(result, source.recording, script, parent=source.parent or source)

        self.produce(work, done)
