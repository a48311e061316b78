"""A record that a long run overwrites now and then, so that it can be resumed or extended."""

import time
from collections.abc import Callable
from dataclasses import replace

from fem_meanres.results.records import Record, Store

_PAUSE = 2.0  # seconds between writes, at least
_SHARE = 0.05  # of the time that writing may take


class Checkpoint:
    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = replace(store, pool=None), name  # a pool's files never change
        self._next = time.monotonic() + _PAUSE

    def get(self) -> Record | None:
        return self._store.get(self._name)

    def offer(self, record: Callable[[], Record], is_last: bool = False) -> None:
        """Write it if that is due."""
        start = time.monotonic()
        if self._store.folder is not None and self._store.comm.bcast(is_last or start > self._next):
            self._store.put(self._name, record())
            self._next = time.monotonic() + max(_PAUSE, (time.monotonic() - start) / _SHARE)
