"""Order a tracker's steps against the CUDA streams on which the model's layers run."""

import contextlib
from collections.abc import Iterator

import torch


class CudaStreams:
    """The CUDA streams that have worked on a tracker's rows or sketches.

    A layer's rows are copied on that layer's stream, but a step takes the rows of many layers.
    """

    def __init__(self) -> None:
        self._known: set[torch.cuda.Stream] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return CudaStreams, ()  # a stream cannot be pickled

    def add_current(self, device: torch.device) -> None:
        """Remember the current stream of ``device``, if it has streams."""
        if device.type == "cuda":
            self._known.add(torch.cuda.current_stream(device))

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        """Run the block after all that the other streams have been given, and before the rest.

        The second half matters too: what the block frees goes back to the stream that allocated
        it, which could overwrite it while it is still being read. The host waits for nothing.
        """
        current = {one.device: torch.cuda.current_stream(one.device) for one in self._known}
        others = self._known.difference(current.values())
        for other in others:
            current[other.device].wait_stream(other)
        try:
            yield
        finally:
            self._known.update(current.values())
            for other in others:
                other.wait_stream(current[other.device])
