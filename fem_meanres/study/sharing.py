"""Share a list of tasks among groups of ranks."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from mpi4py import MPI
from tqdm import tqdm

from fem_meanres.disk import is_full
from fem_meanres.errors import ConvergenceError, InputError
from fem_meanres.log import say
from fem_meanres.parallel import in_step, meet, portable

_SURVIVABLE = (ConvergenceError, InputError, OSError, MemoryError)
type Outcome[R] = R | Exception


def share[T, R](
    world: MPI.Comm,
    group: MPI.Comm,
    tasks: Sequence[T],
    work: Callable[[T], R],
    describe: Callable[[T, R], str],
) -> list[Outcome[R]]:
    """Have each group take another task whenever it is free, and return every outcome everywhere.

    A group first takes a run of its own, since neighbouring tasks share their factors.
    A task that fails does not stop the others: its exception stands in for its result. But after
    a full disk or an unforeseen exception no more tasks begin, and every rank raises it.
    """
    queue = _Queue(world, group, len(tasks))
    outcomes: dict[int, Outcome[R]] = {}
    start, fatal = time.perf_counter(), None
    while (index := queue.take()) is not None:
        try:
            with in_step(group):
                outcomes[index] = result = work(tasks[index])
                note = describe(tasks[index], result)
        except Exception as error:
            if group.allreduce(is_full(error) or not isinstance(error, _SURVIVABLE)):
                fatal = error
                queue.stop()
                break
            outcomes[index], note = cast(Exception, portable(error)), f"failed: {error}"
        done, elapsed = queue.done(), time.perf_counter() - start
        meter = tqdm.format_meter(
            done, len(tasks), elapsed, bar_format="[{n}/{total}, {remaining} left]"
        )
        say(group, f"{meter} {note}")
    if fatal is not None and world.size > group.size:
        say(group, f"Stopping once the tasks in hand are done: {fatal!r}", logging.WARNING)
    meet(world)
    queue.close()
    with in_step(world):
        if fatal is not None:
            raise fatal
    for theirs in world.allgather(outcomes):
        outcomes |= theirs
    return [outcomes[index] for index in range(len(tasks))]


class _Queue:
    """The tasks, cut into a run for each group. One that ends its own goes on with the next."""

    def __init__(self, world: MPI.Comm, group: MPI.Comm, tasks: int) -> None:
        leaders = world.allgather(group.bcast(world.rank))
        groups = sorted(set(leaders))
        self._runs = np.array_split(np.arange(tasks), len(groups))
        own = groups.index(leaders[world.rank])
        self._to_try = [*range(own, len(groups)), *range(own)]
        self._counters = _Counters(world, group, len(groups) + 1)  # the last counts what is done

    def take(self) -> int | None:
        while self._to_try:
            run = self._runs[self._to_try[0]]
            if (place := self._counters.add(self._to_try[0], 1)) < len(run):
                return int(run[place])
            del self._to_try[0]
        return None

    def done(self) -> int:
        """Count one more task as done, and return how many are."""
        return self._counters.add(len(self._runs), 1) + 1

    def stop(self) -> None:
        """Let no group take another."""
        for which, run in enumerate(self._runs):
            self._counters.add(which, len(run))

    def close(self) -> None:
        self._counters.close()


class _Counters:
    """Some integers on rank 0 that any group can add to without rank 0's help."""

    def __init__(self, world: MPI.Comm, group: MPI.Comm, count: int) -> None:
        self._group, self._local = group, [0] * count
        self._window = None
        if world.size > group.size:
            self._window = MPI.Win.Allocate(8 * count * (world.rank == 0), 8, comm=world)  # type: ignore[arg-type]
            if world.rank == 0:
                self._window.Lock(0)
                self._window.Put(np.zeros(count, np.int64), 0)
                self._window.Unlock(0)
            world.Barrier()
            # Taking a real lock at each increment would wait until rank 0 next calls MPI.
            self._window.Lock_all(MPI.MODE_NOCHECK)

    def add(self, which: int, amount: int) -> int:
        """Add to one of them, and return its value before."""
        if self._window is None:
            self._local[which] += amount
            return self._local[which] - amount
        before = np.zeros(1, np.int64)
        if self._group.rank == 0:
            self._window.Fetch_and_op(np.array([amount], np.int64), before, 0, which)
            self._window.Flush(0)
        return self._group.bcast(int(before[0]))

    def close(self) -> None:
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()
