"""When the queued rows take a step, and how many rows each step has."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsketch.linalg._precision import Integers
from torchsketch.stream._accumulator import Layout
from torchsketch.stream._queue import Chunk, Queue

# The fewest rows in a step. A shorter one spends its time on Python and on launching operations.
STEP_ROWS = 64

# The rows of a long queue. On a CPU, half as many are up to a third slower at 128 wide, and twice
# as many are no faster from 512 on. On an accelerator, a step of sketched blocks then costs each
# batch of 256 about 25 launches.
_CPU_ROWS, _ACCELERATOR_ROWS = 2048, 4096
_LONG_BYTES = 2**27  # the most that a long queue of very wide rows holds, which is a judgement

CACHE_ENTRIES = 2**23  # the most entries of a view in a CPU's sketched step, which is 32 MiB

# On a CPU, a long queue saves exact blocks a pass over their entries and a step's fixed cost. The
# first is small beside rows of so many times those entries, and the second beside so many entries.
_QUEUE_TO_BLOCKS, _ENOUGH_ENTRIES = 16, 2**19

# A learner's step is at most this share of the rows that count, or it would learn from an outdated
# preconditioner. benchmarks.online has the heads that result.
_GROWTH = 1 / 4


class Schedule(NamedTuple):
    """The lengths of a stream's queue and of its steps.

    Sparse rows wait as in Wan and Zhang's Algorithm 4: for m rows or ``least``·m entries, where m
    is the larger width.
    """

    least: int  # fewer dense rows are not worth a step for a read or a state
    most: int  # the most rows in one step
    capacity: int  # dense rows take a step once so many wait
    fixed: bool = False  # whether every dense step has to take a multiple of `least` rows

    @classmethod
    def of(
        cls,
        layout: Layout,
        buffer_rows: int | None,
        least: int = STEP_ROWS,
        most: int = 4 * STEP_ROWS,
        *,
        exact_entries: int = 0,
        cpu_rows: int = 0,
        fixed: bool = False,
    ) -> Schedule:
        """Choose the schedule for a layout, given the step lengths that suit a CPU.

        The queue is long by default on an accelerator, where it saves launches. On a CPU it is in
        proportion to the blocks' ``exact_entries``. Those are 0 if any block is sketched, and the
        queue is then short: memory is what they are sketched for. A step with a large fixed cost
        asks for ``cpu_rows`` even so, and gets those that fit in the cache.
        """
        on_cpu = layout.device.type == "cpu"
        if exact_entries or not on_cpu:
            entries = _LONG_BYTES // layout.dtype.itemsize
            if on_cpu:
                entries = min(entries, max(_QUEUE_TO_BLOCKS * exact_entries, _ENOUGH_ENTRIES))
            rows = min(_CPU_ROWS if on_cpu else _ACCELERATOR_ROWS, entries // sum(layout.widths))
        else:
            rows = min(cpu_rows, CACHE_ENTRIES // max(layout.widths))
        default = max(rows // least, 1) * least
        capacity = buffer_rows or default
        if fixed:
            capacity = -(-capacity // least) * least
        return cls(least, max(most, default, capacity), capacity, fixed)

    @property
    def is_short(self) -> bool:
        """Whether the queue is shorter than a step, which then takes all the rows that wait."""
        return self.capacity < self.most and not self.fixed

    def is_full(self, queue: Queue, more: int = 0) -> bool:
        """Whether a step is due, once ``more`` has been added to the queue's load."""
        return queue.load + more >= self._limit(queue)

    def load(self, chunk: Chunk) -> int:
        """How much of the queue ``chunk`` fills: its rows, or if it is sparse its entries."""
        return int(self._sparse_loads(chunk).sum()) if any(chunk.sparsity) else chunk.n_rows

    def step_ends(
        self, queue: Queue, seen: int, half_life: float | None, *, drain: bool
    ) -> list[int]:
        """The rows of ``queue`` at which the steps that are due end, after ``seen`` earlier rows.

        With ``drain``, fewer than ``least`` dense rows are left to wait.
        """
        n_rows = queue.n_rows
        if not (self.is_full(queue) or (drain and not queue.is_sparse and n_rows >= self.least)):
            return []
        ends = [0]
        if queue.is_sparse:
            running = np.concatenate([[0], *map(self._sparse_loads, queue.chunks)]).cumsum()
            while (end := running.searchsorted(running[ends[-1]] + self._limit(queue))) <= n_rows:
                ends.append(int(end))
        elif self.fixed:
            while ends[-1] < n_rows - n_rows % (self.least if drain else self.capacity):
                start = ends[-1]
                counting = min(seen + start, half_life or math.inf)
                room = min(self.most, n_rows - start, self.capacity - start % self.capacity)
                count = max(int(min(room, _GROWTH * counting)) // self.least, 1)
                ends.append(start + count * self.least)
        elif drain or self.is_short:
            return even_cuts(n_rows, self.most)
        else:  # steps of one length, whatever the batches
            ends += range(self.capacity, n_rows + 1, self.capacity)
        return ends[1:]

    def _limit(self, queue: Queue) -> int:
        """The load at which ``queue`` is full: rows if it is dense, and entries if sparse."""
        if not queue.is_sparse:
            return self.capacity
        return self.least * max(self.least, *(view.shape[1] for view in queue.chunks[0].views))

    def _sparse_loads(self, chunk: Chunk) -> Integers:
        """Each row's load: its number of entries in its densest view, and at least ``least``."""
        loads = np.full(chunk.n_rows, self.least)
        for view in chunk.views:
            loads = np.maximum(loads, view.shape[1] if isinstance(view, Tensor) else view.counts)
        return loads


def even_cuts(n_rows: int, most: int) -> list[int]:
    """The ends of the fewest pieces of about equal length that have at most ``most`` rows."""
    count = -(-n_rows // most)
    return [(index + 1) * n_rows // count for index in range(count)]
