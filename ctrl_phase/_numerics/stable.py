"""A stable one-input, one-output system, prepared for evaluation at many points."""

from functools import cached_property

import numpy as np
from scipy.linalg import schur, solve_triangular

from .scaling import loop_units
from .solvers import lyapunov
from .staircase import connected
from .types import Array, Realisation

# Up to this order a direct inverse is the fastest, and it keeps small entries accurate.
_DIRECT_ORDER = 24


class StableSystem:
    """The system z' = F z + G u, y = H z in balanced units, with G and H as vectors."""

    def __init__(self, system: Realisation) -> None:
        system = connected(system)
        if system.order == 0:
            system = Realisation(-np.eye(1), np.zeros((1, 1)), np.eye(1))
        self.realisation = system.scaled(loop_units(system, gain=1.0))
        self.F = self.realisation.A
        self.G = self.realisation.B[:, 0]
        self.H = self.realisation.C[0]

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of F."""
        return np.linalg.eigvals(self.F)

    @cached_property
    def gramian(self) -> Array:
        """The observability Gramian."""
        return lyapunov(self.F.T, np.outer(self.H, self.H))

    @cached_property
    def noise_gain(self) -> float:
        """The output's variance for unit white noise at the input."""
        return float(self.energy(self.G[:, None, None])[0])

    def energy(self, inputs: Array) -> Array:
        """The output's variance for each input matrix in a stack of shape (n, inputs, p)."""
        weighted = np.tensordot(self.gramian, inputs, axes=1)
        return np.maximum((inputs.conj() * weighted).real.sum(axis=(0, 1)), 0.0)

    def resolvent(self, points: Array) -> Array:
        """(s − F)⁻¹ at each point s, of shape (n, n, p)."""
        F, n = self.F, len(self.F)
        if n == 1:
            return (1 / (points - F[0, 0]))[None, None]
        if n == 2:
            first, second = points - F[0, 0], points - F[1, 1]
            scale = 1 / (first * second - F[0, 1] * F[1, 0])
            return np.array([[second * scale, F[0, 1] * scale], [F[1, 0] * scale, first * scale]])
        return np.linalg.inv(points[:, None, None] * np.eye(n) - F).transpose(1, 2, 0)

    def solve(self, points: Array, sides: Array) -> tuple[Array, Array]:
        """(s − F)⁻¹ applied to each column of `sides`, and the rows H (s − F)⁻¹ as columns."""
        if len(self.F) <= _DIRECT_ORDER:
            inverse = self.resolvent(points)
            return (inverse * sides).sum(axis=1), (inverse * self.H[:, None, None]).sum(axis=0)
        T, Q = self._schur
        shifted = np.asfortranarray(-T)
        states, rows = np.empty((2, *sides.shape), dtype=complex)
        for k, point in enumerate(points):
            np.fill_diagonal(shifted, point - np.diag(T))
            state = np.zeros(len(T), dtype=complex)
            for _ in range(2):  # the second pass restores what the rotation by Q rounded away
                residual = sides[:, k] - point * state + self._complex_F @ state
                rotated = (residual.conj() @ Q).conj()
                state = state + Q @ solve_triangular(shifted, rotated, check_finite=False)
            row = solve_triangular(shifted, self._rotated_H, trans="T", check_finite=False)
            states[:, k], rows[:, k] = state, (Q @ row.conj()).conj()
        return states, rows

    def response(self, points: Array) -> Array:
        """The transfer function at each point s."""
        return self.H @ self.solve(points, np.repeat(self.G[:, None], len(points), axis=1))[0]

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return schur(self.F, output="complex")

    @cached_property
    def _complex_F(self) -> Array:
        return self.F.astype(complex)

    @cached_property
    def _rotated_H(self) -> Array:
        return self.H @ self._schur[1]
