"""Queue rows in many sketches, and check and step those sketches in shared operations."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

from torch import Tensor

from torchsketch import _format
from torchsketch.linalg._stack import groups
from torchsketch.stream._intake import check_deferred, check_key
from torchsketch.stream._schedule import Schedule
from torchsketch.stream._sketch import Sketch
from torchsketch.stream._steps import run_steps, step_key
from torchsketch.stream._stream import Stream

# A step's temporaries, as a multiple of its rows. The peaks in benchmarks.tracker bear it out.
_ROW_COPIES = 3

# A stack outgrows a CPU's cache at any length, so its steps may as well be long. That shares the
# work on small matrices among more rows. The length is a judgement, which bounds the temporaries.
_STACK_ROWS = 1024

Refusals = dict[Sketch, str]  # why each of these sketches had a batch dropped


def with_rows_queued(
    sketch: Sketch, views: Sequence[Tensor], weight: Tensor | None, *, may_overflow: bool
) -> Sketch:
    """A copy of ``sketch`` in which the rows of ``views`` wait, uncopied, for a step.

    If they ``may_overflow`` under a ``GradScaler`` and have done so, they are dropped in silence.
    """
    return sketch.clone()._queue_rows(views, weight, may_overflow=may_overflow)


def check_together(sketches: Sequence[Sketch], max_bytes: int, *, due: bool = False) -> Refusals:
    """Check the batches that wait on an accelerator, with one read for each stack of sketches.

    With ``due``, only the sketches whose queues would be full are checked.
    """
    waiting = [one for one, stream in _streams(sketches).items() if stream.is_due or not due]
    for stack in _stacks(waiting, check_key, max_bytes, lambda stream: stream.waiting_bytes):
        for sketch, stream in zip(stack, check_deferred(list(stack.values())), strict=True):
            sketch._store(stream)
    refusals = {}
    for sketch, stream in _streams(sketches).items():
        if stream.refusal is not None:
            refusals[sketch] = stream.refusal
            sketch._store(stream._replace(refusal=None))
    return refusals


def step_together(sketches: Sequence[Sketch], max_bytes: int, *, drain: bool) -> Refusals:
    """Step, in place, the sketches whose queues are full, or with ``drain`` all with enough rows.

    Those with equal counts of rows form stacks, whose temporaries take about ``max_bytes`` at most.
    """

    def ends(stream: Stream) -> tuple[int, ...]:
        return tuple(stream._replace(schedule=_schedule(stream, max_bytes)).step_ends(drain=drain))

    def step_bytes(stream: Stream) -> int:
        """About what a step takes: copies of its rows, and the new accumulators beside the old."""
        rows = min(stream.n_waiting, _schedule(stream, max_bytes).most)
        return _ROW_COPIES * rows * stream.row_bytes + _format.saved_bytes(stream.accumulators)

    def key(stream: Stream) -> Hashable:
        return (step_key(stream), own) if (own := ends(stream)) else None

    refusals = check_together(sketches, max_bytes, due=not drain)
    for stack in _stacks(sketches, key, max_bytes, step_bytes):
        streams = list(stack.values())
        for sketch, stream in zip(stack, run_steps(streams, ends(streams[0])), strict=True):
            sketch._store(stream)
    return refusals


def can_step(sketch: Sketch) -> bool:
    """Whether enough rows wait in the sketch for a step."""
    return (stream := sketch._stream) is not None and stream.n_waiting >= stream.schedule.least


def waiting_bytes(sketch: Sketch) -> int:
    """The bytes of the dense rows that wait in the sketch."""
    return 0 if (stream := sketch._stream) is None else stream.waiting_bytes


def held_bytes(sketches: Iterable[Sketch]) -> int:
    """The bytes that the sketches hold, with room in each queue for the shortest step."""
    return sum(one.nbytes(one.schedule.least) for one in _streams(sketches).values())


def _streams(sketches: Iterable[Sketch]) -> dict[Sketch, Stream]:
    return {one: one._stream for one in sketches if one._stream is not None}


def _stacks(
    sketches: Iterable[Sketch],
    key: Callable[[Stream], Hashable],
    max_bytes: int,
    cost: Callable[[Stream], int],
) -> Iterator[dict[Sketch, Stream]]:
    """Groups of sketches whose streams have equal keys, other than None, and a bounded ``cost``."""
    # Equal widths come next to each other, so that their rows form a stack with no copy.
    widths = {sketch: stream.layout.widths for sketch, stream in _streams(sketches).items()}
    ordered = sorted(widths, key=widths.__getitem__)
    for group in groups(map(key, _streams(ordered).values())):
        stack: list[Sketch] = []  # not streams, whose rows must be freed as each stack steps
        total = 0
        for index in group:
            total += (nbytes := cost(*_streams([ordered[index]]).values()))
            if stack and total > max_bytes:
                max_bytes += sum(map(waiting_bytes, stack))
                yield _streams(stack)
                max_bytes -= sum(map(waiting_bytes, stack))  # the next may use what this has freed
                stack, total = [], nbytes
            stack.append(ordered[index])
        yield _streams(stack)


def _schedule(stream: Stream, max_bytes: int) -> Schedule:
    """The stream's schedule, with steps as long as suits a stack and as short as the bytes ask."""
    least, most, capacity, fixed = schedule = stream.schedule
    fitting = max(max_bytes // (_ROW_COPIES * stream.row_bytes * least), 1) * least
    most = min(max(most, _STACK_ROWS) if schedule.is_short else most, fitting)
    return Schedule(least, most, min(capacity, fitting), fixed)
