"""Seeded pairs of views in float64: friendly ones, and ones that break other implementations."""

import torch


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def correlated(n=300, widths=(30, 24), shared=5, noise=0.5, offset=2.0):
    """A few shared factors of falling strength, noise, and means away from 0."""
    factors = randn(n, shared) * torch.linspace(2, 0.5, shared).double()
    return tuple(
        factors @ randn(shared, width) + noise * randn(n, width) + offset * randn(width)
        for width in widths
    )


def low_rank(n=300, widths=(30, 24), rank=3):
    return correlated(n, widths, rank, noise=0.0, offset=0.0)


def power_law(n=6000, width=200):
    factors = randn(n, width) / torch.arange(1, width + 1) ** 0.5
    bases = torch.linalg.qr(randn(2, width, width)).Q
    return [(factors + 0.03 * randn(n, width)) @ basis for basis in bases]


def thinned(view, density=0.2):
    return view * (torch.rand(view.shape) < density)


def _huge_row(index):
    x, y = correlated(101)
    x[index] *= 1e3
    y[index] *= 1e3
    return x, y


def _sum_to_zero():
    x, y = correlated(160)
    return x - x.mean(1, keepdim=True), torch.cat([y[:80], -y[:80]])


def _zero_rows():
    x, y = correlated(200)
    x[::2], y[::3] = 0, 0
    x[50:150] = 0
    return x, y


def late_direction(size=8, doses=2000):
    """``size`` strong directions, then direction ``size`` in many small rows."""
    x = torch.zeros(2 * size + doses, 30).double()
    x[: 2 * size, :size] = 10 * torch.eye(size).repeat(2, 1)
    x[2 * size :, size] = randn(doses).sign()
    return x, x[:, :24].clone()


def _one_hot_cycle():
    x = torch.eye(30).double()[torch.arange(400) % 9]
    return x, x[:, :24].clone()


def _drifting_mean():
    x, y = correlated(300)
    ramp = torch.linspace(0, 50, 300).double()[:, None]
    return x + ramp, y - ramp


def _graded_rows():
    x, y = correlated(300)
    scale = torch.logspace(-3, 3, 300).double()[:, None]
    return x * scale, y / scale


def _unshared_strength():
    x, y = correlated(300)
    return x + 1e3 * randn(300, 3) @ randn(3, 30), y


def _repeated_rows():
    x, y = correlated(20)
    return x.repeat_interleave(15, 0), y.repeat_interleave(15, 0)


STREAMS = {
    "correlated": correlated,
    "noise": lambda: (randn(300, 30), randn(300, 24)),
    "huge row last": lambda: _huge_row(-1),
    "huge row fills the buffer": lambda: _huge_row(15),
    "huge row first": lambda: _huge_row(0),
    "rows sum to zero": _sum_to_zero,
    "zero rows": _zero_rows,
    "late direction": lambda: late_direction(doses=600),
    "one-hot cycle": _one_hot_cycle,
    "drifting mean": _drifting_mean,
    "graded rows": _graded_rows,
    "unshared strength": _unshared_strength,
    "repeated rows": _repeated_rows,
    "low rank": low_rank,
}


def random_batches(n, most=40):
    """Slices that cover n rows, some of them empty."""
    start = 0
    while start < n:
        stop = start + int(torch.randint(0, most + 1, ()))
        yield slice(start, stop)
        start = stop
