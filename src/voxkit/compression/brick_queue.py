"""Threads that code bricks in the background, while the caller goes on."""

import threading
from collections.abc import Callable, Hashable, Iterable

from voxkit.runtime.threads import single_threaded

THREAD_NAME = "voxkit-coder"


class _BrickJob:
    def __init__(self, key: Hashable, work: Callable[[], None], size: int, after: list["_BrickJob"]) -> None:
        self.key, self.work, self.size, self.after, self.done = key, work, size, after, False


class BrickQueue:
    """Jobs start in order, but for those that wait for others. After a failure no more start.

    It has threads of its own, since Python stops a pool's before a store that was left open can be flushed.
    """

    def __init__(self, workers: int) -> None:
        self.size = 0  # the bytes of the jobs that are not done
        self._waiting: list[_BrickJob] = []
        self._latest: dict[Hashable, _BrickJob] = {}  # of those that are not done
        self._changed, self._closed = threading.Condition(), False
        self._failure: BaseException | None = None
        self._threads = [threading.Thread(target=self._work, name=THREAD_NAME, daemon=True) for _ in range(workers)]
        for thread in self._threads:
            thread.start()

    def submit(self, key: Hashable, related: Iterable[Hashable], work: Callable[[], None], size: int = 0) -> None:
        """`work` begins once the earlier jobs with this key, or with one of the `related`, are done."""
        with self._changed:
            after = [self._latest[other] for other in (key, *related) if other in self._latest]
            self._waiting.append(job := _BrickJob(key, work, size, after))
            self._latest[key] = job
            self.size += size
            self._changed.notify_all()

    def wait(self, most: int | None = None) -> None:
        """Until all jobs are done, or those that are left hold no more than `most` bytes. Raises what a job raised."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._failure or not self._latest or (most is not None and self.size <= most)
            )
            if self._failure:
                raise self._failure

    def close(self) -> None:
        """Jobs that have not begun are dropped."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _next(self) -> _BrickJob | None:
        with self._changed:
            while not self._closed and not self._failure:
                for place, job in enumerate(self._waiting):
                    if all(other.done for other in job.after):
                        return self._waiting.pop(place)
                self._changed.wait()
        return None

    def _work(self) -> None:
        with single_threaded():
            while job := self._next():
                failure = None
                try:
                    job.work()
                except BaseException as error:
                    failure = error
                with self._changed:
                    del job.work, job.after  # and with them the voxels
                    job.done, self._failure = True, self._failure or failure
                    self.size -= job.size
                    if self._latest.get(job.key) is job:
                        del self._latest[job.key]
                    self._changed.notify_all()
