"""Warnings that would otherwise repeat at every read."""

import warnings

from torchsketch import SketchWarning


class OnceWarner:
    def __init__(self, name: str) -> None:
        self.name = name
        self._given: set[str] = set()

    def given(self, topic: str) -> bool:
        return topic in self._given

    def warn(self, topic: str, message: str) -> None:
        """Warn, the first time that ``topic`` comes up."""
        if not self.given(topic):
            self._given.add(topic)
            warnings.warn(f"SketchCallback {self.name!r}: {message}", SketchWarning, stacklevel=2)
