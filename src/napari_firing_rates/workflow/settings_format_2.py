"""The models behind settings of formats 1 and 2, which did not name them.

Each format was released with one set of shipped weights. A user's own model file stays unknown.
"""

from collections.abc import Mapping

from ..core.provenance import CELL_MODEL, SPIKE_MODEL
from .options import Value

_NETWORKS = {
    1: "71981ea7290ba705bd0c7d828b7a6e89693496b0e2aa34d51b9776154b7879bc",
    2: "4dc591bcb7631f9a5f52eaee3f22b6c28e7cd2b4dd8cbe1cbbe9f2bcb4948de5",
}
_STM = "69f3b089900ecef9b48a4b02367f671d110f9caf60fc9daeef78a85aa328fcc6"
_CELL_FINDER = "a8fa43af08329b8ab98f91c049e6e678468b0da7fedf0e079cf96134c871637b"


def shipped_with(format_version: int, options: Mapping[str, Value]) -> dict[str, str]:
    """The hashes of the shipped models that these options used at the time."""
    models = {}
    spike_model = options.get("model") or options.get("spike_model")
    if spike_model == "network":
        models[SPIKE_MODEL] = _NETWORKS[format_version]
    if spike_model == "stm":
        models[SPIKE_MODEL] = _STM
    if "min_score" in options:  # an option of `find_cells`
        models[CELL_MODEL] = _CELL_FINDER
    return models
