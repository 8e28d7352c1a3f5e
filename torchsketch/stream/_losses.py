"""Say so when ``nonfinite="skip"`` drops much of a stream."""

import numpy as np

from torchsketch._errors import warn
from torchsketch.stream._intake import Intake
from torchsketch.stream._stream import Stream

_SHARE, _ROWS = 0.1, 4  # a loss below either is no news


def warn_of_losses(before: Stream, after: Stream, intake: Intake) -> None:
    """Once the share is reached, and again each time that the count gains a digit."""
    if not intake.n_skipped or _level(after) <= _level(before):
        return
    counts = {}
    for view, (names, gaps) in enumerate(zip(after.columns, intake.gaps(), strict=False)):
        for index in (one for one in np.argsort(-gaps, kind="stable")[:3].tolist() if gaps[one]):
            owner, place = intake.locate(view, index)
            counts[f"column {repr(names[index]) if names else place} of {owner}"] = int(gaps[index])
    worst = sorted(counts, key=counts.__getitem__, reverse=True)[:3]
    seen = after.n_samples + after.n_skipped
    warn(
        f"nonfinite='skip' has dropped {after.n_skipped:,} of {seen:,} rows "
        f"({after.n_skipped / seen:.0%}), since one gap drops a whole row. In this batch the most "
        f"are in {', '.join(f'{name} ({counts[name]:,})' for name in worst)}. Drop such columns or "
        "fill their gaps, or give rows that should not count weight 0."
    )


def _level(stream: Stream) -> int:
    lost = stream.n_skipped
    return len(str(lost)) if lost >= max(_ROWS, _SHARE * (lost + stream.n_samples)) else 0
