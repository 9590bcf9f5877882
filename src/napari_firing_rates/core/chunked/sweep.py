"""Computing blocks from the first frame to the last, where neighbouring blocks share inputs.

Left to itself, dask takes overlapping windows out of order. It then holds what the skipped ones
will need, which is a share of the whole movie. Here it gets a few windows at a time, and what the
next ones need is carried over, so nothing is read twice.
"""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dask.core import literal, reverse_dict
from dask.delayed import Delayed
from dask.optimization import cull

from ..feedback import compute

Key = Any  # of a dask task
Graph = Mapping[Key, Any]


def sweep(
    stage: str, graph: Graph, batches: Sequence[Sequence[Key]], *, in_process: bool = False
) -> dict[Key, Any]:
    """The value of each key, computed one batch after another, as by `feedback.compute`."""
    wanted = {key for batch in batches for key in batch}
    tasks, needs = cull(dict(graph), list(wanted))
    needed_by = reverse_dict(needs)
    done: set[Key] = set()
    held: dict[Key, Any] = {}

    def is_worth_holding(key: Key) -> bool:
        return key in wanted or not needed_by[key] <= done

    for i, batch in enumerate(batches):
        fresh = _still_to_do(batch, needs, done)
        done |= fresh
        given = {key: (literal(value),) for key, value in held.items()}
        part = given | {key: tasks[key] for key in fresh}
        outputs = [key for key in fresh if is_worth_holding(key)]
        top = f"batch-{uuid.uuid4().hex}"
        lazy = Delayed(top, part | {top: (list, outputs)})
        held = {key: value for key, value in held.items() if is_worth_holding(key)}
        (values,) = compute(stage, lazy, in_process=in_process, part=(i, len(batches)))
        held.update(zip(outputs, values, strict=True))
    return held


def _still_to_do(
    keys: Iterable[Key], needs: Mapping[Key, Iterable[Key]], done: set[Key]
) -> set[Key]:
    """The keys and all that they rest on, as far as that is not done."""
    found = set()
    waiting = list(keys)
    while waiting:
        key = waiting.pop()
        if key not in done and key not in found:
            found.add(key)
            waiting.extend(needs[key])
    return found
