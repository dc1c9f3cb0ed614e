"""Compilation of inner loops. Importing this loads Numba, so do it only on first use."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` to run without the GIL, cached on disk wherever that is possible."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile `function` into each of its compiled callers."""
    return numba.njit(inline="always", error_model="numpy", fastmath={"contract"})(function)
