"""From the options of a public function to the resources of its job."""

import contextlib
import dataclasses
from collections.abc import Iterator

from voxkit.runtime.resources import Resources, on_this_machine, using

UNBOUNDED = 1 << 50  # as `memory`, for work whose input and output are in memory anyway


@contextlib.contextmanager
def budget(workers: int | None, memory: int | str | None = None, scheduler: object = None) -> Iterator[Resources]:
    """Make these the current resources, connected to the scheduler's cluster for the length of the block."""
    resources = on_this_machine(workers, memory)
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            from voxkit.runtime.cluster import Cluster

            cluster = Cluster(scheduler, None if memory is None else resources.limit)
            resources = dataclasses.replace(resources, cluster=stack.enter_context(contextlib.closing(cluster)))
        yield stack.enter_context(using(resources))
