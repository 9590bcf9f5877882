"""Progress, warnings and cancellation, from the computing code to whoever started it.

A widget or the command line installs a `Listener` around a run. The listener belongs to the calling
thread, so two runs, and napari's own slicing, never hear one another. Without one, progress goes
nowhere and warnings are ordinary Python warnings.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, Protocol, TypeVar

import dask
import xarray as xr
from dask.system import CPU_COUNT

from .errors import InputWarning

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output", bound=xr.DataArray | xr.Dataset)

_POLL_INTERVAL = 0.02  # s between two looks at a cluster's progress


class Listener(Protocol):
    """Whoever started a run."""

    def progress(self, stage: str, fraction: float) -> None:
        """Hear how far a stage has come. Raising here stops the run."""

    def warn(self, message: str) -> None:
        """Hear a doubt about the input."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send this thread's progress and warnings to the listener."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Give a list that fills with this thread's warnings. They are still passed on."""
    messages: list[str] = []
    token = _records.set((*_records.get(), messages))
    try:
        yield messages
    finally:
        _records.reset(token)


def with_warnings(output: Output, messages: list[str]) -> Output:
    """Add warnings to those in ``attrs["warnings"]``, each once."""
    if messages:
        earlier = output.attrs.get("warnings", [])
        distinct = dict.fromkeys(map(str, [*earlier, *messages]))
        output.attrs = output.attrs | {"warnings": list(distinct)}
    return output


def keeps_warnings(step: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Make a step note its warnings in what it returns, from where later steps inherit them."""

    @functools.wraps(step)
    def noting(*args: Arguments.args, **options: Arguments.kwargs) -> Output:
        with recording_warnings() as messages:
            output = step(*args, **options)
        return with_warnings(output, messages)

    return noting


def warn(message: str) -> None:
    """Voice a doubt about the input. Name the file or argument, the cause and the remedy."""
    for messages in _records.get():
        messages.append(message)
    if listener := _listener.get():
        listener.warn(message)
    else:
        warnings.warn(message, InputWarning, stacklevel=3)


class UnusedOption(str):
    """A warning that also says which option it is about, so that none is stored as used."""

    option: str


def warn_unused(option: str, reason: str) -> None:
    """Say that an option was given and has no effect. ``reason`` completes "since …"."""
    message = UnusedOption(f"The option {option} is not used, since {reason}. Leave it out.")
    message.option = option
    warn(message)


def progress(stage: str, fraction: float) -> None:
    """Say how far a stage has come. If the run has been cancelled, this raises."""
    if listener := _listener.get():
        listener.progress(stage, fraction)


def cluster() -> Any:
    """The dask.distributed client, if there is one."""
    return getattr(dask.base.get_scheduler(), "__self__", None)


def threads() -> int:
    """How many threads `compute` uses without a cluster."""
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def compute(
    stage: str, *collections: Any, in_process: bool = False, part: tuple[int, int] = (0, 1)
) -> tuple[Any, ...]:
    """`dask.compute`, reporting progress after every task.

    ``in_process`` is for tasks that write into shared memory, which no cluster can run. ``part``
    says which of how many equal parts of the stage this is.
    """
    parts_done, parts = part

    def after_task(
        key: object, result: object, graph: object, state: dict[str, Any], worker: object
    ) -> None:
        done = len(state["finished"])
        left = len(state["ready"]) + len(state["waiting"]) + len(state["running"])
        progress(stage, (parts_done + done / (done + left)) / parts)

    progress(stage, parts_done / parts)
    if not in_process and (client := cluster()):
        return _on_cluster(client, stage, collections)
    # A pool of our own leaves dask's free for the viewer. Closing it also waits for the running
    # tasks, so none writes to an output after a cancelled run has cleaned up.
    with ThreadPoolExecutor(threads()) as pool:
        return dask.compute(
            *collections,
            scheduler="threads" if in_process else None,
            pool=pool,
            callbacks=[(None, None, None, after_task, None)],
        )


def _on_cluster(client: Any, stage: str, collections: tuple[Any, ...]) -> tuple[Any, ...]:
    """Compute on a cluster, and take the work back if the run is cancelled."""
    futures = client.compute(list(collections))
    try:
        while (done := sum(future.done() for future in futures)) < len(futures):
            progress(stage, done / len(futures))
            time.sleep(_POLL_INTERVAL)
        return tuple(client.gather(futures))
    finally:
        client.cancel(futures)
