"""Warnings that would otherwise repeat at every read."""

import warnings

from torchsketch import SketchWarning


class OnceWarner:
    def __init__(self, kind: str, name: str) -> None:
        """Of the callback of that class and name."""
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a non-empty string, got {name!r}.")
        self.kind, self.name = kind, name
        self._given: set[str] = set()

    def given(self, topic: str) -> bool:
        return topic in self._given

    def warn(self, topic: str, message: str) -> None:
        """Warn, the first time that ``topic`` comes up."""
        if not self.given(topic):
            self._given.add(topic)
            warnings.warn(f"{self.kind} {self.name!r}: {message}", SketchWarning, stacklevel=2)
