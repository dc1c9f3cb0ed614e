"""Between python-control systems and plain matrices."""

from typing import Any

import control as ct
import numpy as np
from scipy.linalg import block_diag

from .types import Array, Realisation


def check_continuous(system: object, role: str) -> None:
    """Refuse all but a continuous-time `StateSpace` or `TransferFunction`."""
    if not isinstance(system, ct.StateSpace | ct.TransferFunction):
        raise TypeError(
            f"{role} must be a python-control StateSpace or TransferFunction, "
            f"got {type(system).__name__}"
        )
    # Not isctime(): python-control takes time bases within 10 ns to be equal.
    if system.dt is not None and system.dt != 0:
        raise ValueError(
            f"{role} is a discrete-time system (dt={system.dt}); it must be continuous-time"
        )


def count_states(system: Any) -> int:
    """The order that `to_matrices` would give, without building it."""
    if isinstance(system, ct.StateSpace):
        return int(system.nstates)
    return sum(len(den) - 1 for den in {tuple(den / den[0]) for den in system.den[0]})


def to_matrices(system: Any, role: str) -> tuple[Realisation, bool]:
    """The strictly proper part of a one-output system, and whether there is more to it."""
    if isinstance(system, ct.StateSpace):
        A, B, C, D = _real_and_finite(role, system.A, system.B, system.C, system.D)
        n = system.nstates
        return Realisation(A, B.reshape(n, system.ninputs), C.reshape(1, n)), bool(D.any())
    # Not control.ss: its rank decisions drop states when coefficients span many decades.
    numerators = _real_and_finite(role, *system.num[0])
    denominators = _real_and_finite(role, *system.den[0])
    inputs: dict[tuple[float, ...], Array] = {}
    has_feedthrough = False
    for column, (num, den) in enumerate(zip(numerators, denominators, strict=True)):
        num, den = np.trim_zeros(num / den[0], "f"), den / den[0]
        if len(num) >= len(den):
            has_feedthrough = True
            num = np.polydiv(num, den)[1][: len(den) - 1]
        B = inputs.setdefault(tuple(den), np.zeros((len(den) - 1, system.ninputs)))
        B[len(B) - len(num) :, column] = num
    blocks = [_observer_form(np.array(den), B) for den, B in inputs.items()]
    return side_by_side(blocks, shared_inputs=True), has_feedthrough


def side_by_side(systems: list[Realisation], shared_inputs: bool = False) -> Realisation:
    """The sum of the systems' outputs."""
    inputs = [system.B for system in systems]
    return Realisation(
        block_diag(*(system.A for system in systems)),
        np.vstack(inputs) if shared_inputs else block_diag(*inputs),
        np.hstack([system.C for system in systems]),
    )


def to_statespace(A: Array, B: Array, C: Array, D: Array | float = 0, **names: Any) -> Any:
    """A continuous-time `StateSpace`, whatever python-control's defaults are set to."""
    return ct.StateSpace(A, B, C, D, dt=0, remove_useless_states=False, **names)


def _observer_form(den: Array, B: Array) -> Realisation:
    n = len(den) - 1
    A = np.eye(n, k=1)
    A[:, :1] -= den[1:, None]
    return Realisation(A, B, np.eye(1, n))


def _real_and_finite(role: str, *arrays: Array) -> list[Array]:
    if any(np.iscomplexobj(array) for array in arrays):
        raise ValueError(f"{role} has complex coefficients; they must be real")
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(f"{role} has NaN or infinite coefficients; they must be finite")
    return [np.array(array, dtype=float) for array in arrays]
