"""A linear fractional form as python-control systems."""

from collections.abc import Mapping

import control as ct
import numpy as np

from .._numerics.convert import to_statespace
from .family import LinearFraction
from .model import PhaseModel


def plant(nominal: PhaseModel, fraction: LinearFraction) -> ct.StateSpace:
    """The nominal system with the block's outputs as last inputs, and its inputs last outputs."""
    left, right, through, names = _with_a_channel(fraction)
    sys, n = nominal.sys, len(fraction.left) - 1
    from_noises = np.pad(right[:, n:], ((0, 0), (0, 1)))
    return to_statespace(
        sys.A,
        np.hstack([sys.B, left[:n]]),
        np.vstack([sys.C, right[:, :n]]),
        np.block([[sys.D, np.vstack([left[n], left[n]])], [from_noises, through]]),
        inputs=sys.input_labels + _labels("q", len(names)),
        outputs=sys.output_labels + _labels("z", len(names)),
        name="plant",
    )


def block(fraction: LinearFraction, delta: Mapping[str, float]) -> ct.StateSpace:
    """The diagonal gain from z to q."""
    gains = [delta.get(name, 0.0) for name in _with_a_channel(fraction).names]
    count = len(gains)
    A, B, C = np.zeros((0, 0)), np.zeros((0, count)), np.zeros((count, 0))
    names = {"inputs": _labels("z", count), "outputs": _labels("q", count), "name": "block"}
    return to_statespace(A, B, C, np.diag(gains), **names)


def _with_a_channel(fraction: LinearFraction) -> LinearFraction:
    """Add an idle channel where only noise levels are uncertain, so that `lft` has one to close."""
    if fraction.names:
        return fraction
    left, right = np.zeros((len(fraction.left), 1)), np.zeros((1, fraction.right.shape[1]))
    return LinearFraction(left, right, np.zeros((1, 1)), ("",))


def _labels(signal: str, count: int) -> list[str]:
    return [f"{signal}[{k}]" for k in range(count)]
