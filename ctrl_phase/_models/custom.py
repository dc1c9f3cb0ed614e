"""A user's own process: a python-control system, or a function of parameters that returns one."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import FINITE, Domain
from .._frozen import keywords
from .._numerics.convert import check_continuous, count_states, to_matrices
from .._numerics.staircase import minimal
from .._numerics.threads import single_threaded
from .._numerics.triangular import Triangular, stacks, triangularise
from .._numerics.types import Array, Realisation
from . import affine
from .family import Family, LinearFraction, NormBound, Values

MOST_STATES = 500
# Matrix entries to remember: searches come back to the same parameters many times.
_CACHED_ENTRIES = 200_000


class _Forms:
    """One checked process in the forms that the solvers need."""

    @single_threaded
    def __init__(self, given: Realisation, role: str) -> None:
        self.given = given
        reduced, self.observer = minimal(given)
        if reduced.order == 0:
            raise ValueError(f"{role} is zero: no noise reaches its output")
        self.triangular = triangularise(reduced)[0]
        poles = self.triangular.poles[:, 0]
        if (poles.real == 0).any():
            reduced = self._without_hidden_undamped_poles(
                reduced, int(np.count_nonzero(poles.real))
            )
        if reduced.order < given.order:  # a pole that the output hides is still unstable
            poles = np.concatenate([poles, triangularise(given)[0].poles[:, 0]])
        if (poles.real > 0).any():
            raise ValueError(
                f"{role} has an unstable pole at s = {poles[poles.real.argmax()]:.6g}; its poles "
                "must lie in the left half-plane or on the imaginary axis"
            )

    def _without_hidden_undamped_poles(self, reduced: Realisation, damped: int) -> Realisation:
        """Look harder for these: rounding that leaves one in gives it an unbounded variance."""
        smaller, observer = minimal(self.given, cancelled=1e-9)
        if 0 < smaller.order < reduced.order:
            triangular = triangularise(smaller)[0]
            if np.count_nonzero(triangular.poles.real < 0) == damped:
                reduced, self.observer, self.triangular = smaller, observer, triangular
        return reduced


class Custom(Family):
    """A process given as matrices, or as a function of the parameters in `names`."""

    constructor = "phase_model"

    def __init__(self, source: Realisation | Callable[..., Any], names: tuple[str, ...]) -> None:
        self._source, self._names = source, names
        self._cache: dict[tuple[float, ...], _Forms] = {}

    @property
    def domains(self) -> Mapping[str, Domain]:
        return dict.fromkeys(self._names, FINITE)

    def realisation(self, params: Values) -> Realisation:
        return self._forms(params).given

    def observer_form(self, params: Values) -> Realisation:
        return self._forms(params).observer

    def triangular(self, params: Mapping[str, Array]) -> Iterator[tuple[Array, Triangular]]:
        count = len(params["flux"])
        table = np.column_stack([np.zeros(count), *(params[name] for name in self._names)])
        rows, row_of = np.unique(table, axis=0, return_inverse=True)
        forms = [self._forms(dict(zip(self._names, row[1:], strict=True))) for row in rows]
        # In batches, since a stack holds a copy of the matrices for each point.
        step = max(10 * _CACHED_ENTRIES // max(form.given.A.size for form in forms), 1)
        for start in range(0, count, step):
            batch = [forms[row].triangular for row in row_of.ravel()[start : start + step]]
            for positions, stack in stacks(batch):
                yield start + positions, stack

    def linear_fraction(self, params: Values, mu: Values) -> LinearFraction:
        return affine.linear_fraction(*self._slopes(params, mu))

    def norm_bound(self, params: Values, mu: Values) -> NormBound:
        return affine.norm_bound(*self._slopes(params, mu))

    def leading_arguments(self) -> list[str]:
        if isinstance(self._source, Realisation):
            return [f"<{self._source.order} states>"]
        return [getattr(self._source, "__name__", "<function>")]

    def _slopes(self, params: Values, mu: Values) -> tuple[Realisation, dict[str, Array]]:
        spreads = {name: mu[name] for name in self._names if name in mu}
        return self.realisation(params), affine.slopes(self.realisation, params, spreads)

    def _forms(self, params: Values) -> _Forms:
        values = {name: float(params[name]) for name in self._names}
        key = tuple(values.values())
        forms = self._cache.get(key)
        if forms is None:
            role = f"the process at {keywords(values)}" if values else "the process"
            source = self._source
            if not isinstance(source, Realisation):
                source = process_matrices(source(**values), role)
            forms = _Forms(source, role)
            if len(self._cache) * (source.A.size + 20) > _CACHED_ENTRIES:
                self._cache.clear()
            self._cache[key] = forms
        return forms

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        if isinstance(self._source, Realisation):
            return tuple((matrix.shape, matrix.tobytes()) for matrix in self._source)
        return self._source, self._names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Custom) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return Custom, (self._source, self._names)


def process_matrices(system: Any, role: str) -> Realisation:
    """Check what can be checked of a process without solving anything, and copy its matrices."""
    check_continuous(system, role)
    if system.noutputs != 1:
        raise ValueError(
            f"{role} must have one output, the phase, but has {system.noutputs} outputs; "
            "select one, as in system[0, :]"
        )
    if count_states(system) > MOST_STATES:
        raise ValueError(
            f"{role} has {count_states(system)} states, more than the limit of {MOST_STATES}; "
            "reduce it first, for example with control.balanced_reduction"
        )
    matrices, has_feedthrough = to_matrices(system, role)
    if has_feedthrough:
        raise ValueError(
            f"{role} has direct feedthrough, so the phase would have infinite variance; "
            "it must be strictly proper"
        )
    return matrices
