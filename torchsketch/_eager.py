"""Keep ``torch.compile`` from tracing updates and reads, which branch on values and hold state."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

F = TypeVar("F", bound=Callable[..., Any])


def eager(function: F) -> F:
    """Decorate like ``torch.compiler.disable``, without the seconds it takes to import Dynamo."""
    disabled = None

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        nonlocal disabled
        if disabled is None:
            if "torch._dynamo" not in sys.modules:
                return function(*args, **kwargs)
            disabled = torch.compiler.disable(function)
        return disabled(*args, **kwargs)

    # Dynamo caches by code object, and would recompile a shared one for each function.
    result = cast(F, wrapper)
    result.__code__ = result.__code__.replace(co_name=function.__name__)
    return result
