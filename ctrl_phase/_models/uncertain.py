"""`UncertainModel`: a box of models around a nominal one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._checks import Domain, known_names
from .._frozen import FrozenMapping, keywords
from .._numerics.types import Array
from . import beam, lft
from .family import LinearFraction
from .model import PhaseModel, Plants, domains, family_of, parameter, vary

MOST_UNCERTAIN = 8
_MU = Domain("in [0, 1)", low=0, high=1, open_high=True)
_DELTA = Domain("in [-1, 1]", low=-1, high=1)


@dataclass(frozen=True, repr=False)
class UncertainModel:
    """A model whose parameters are ``p (1 - mu delta)`` for any ``|delta| <= 1``.

    Make one with `PhaseModel.uncertain`. Wherever a ``delta`` is taken, it is a mapping from name
    to value, in which a missing name means 0, or a number if one parameter is uncertain.

    Attributes
    ----------
    nominal : PhaseModel
        The model at ``delta = 0``.
    mu : mapping
        The relative uncertainty of each uncertain parameter, in [0, 1).
    plant : control.StateSpace
        The fixed part of the linear fractional form; see `block`.

    Examples
    --------
    >>> uncertain = ph.wheatley_model().uncertain(lam=0.8)
    >>> closed = uncertain.plant.lft(uncertain.block(1))
    >>> print(closed.poles().real.round(1), round(uncertain.at(1).params["lam"], 1))
    [-12290.2] 12290.2
    """

    nominal: PhaseModel
    mu: Mapping[str, float]

    def __post_init__(self) -> None:
        if not isinstance(self.nominal, PhaseModel):
            raise TypeError(f"nominal must be a PhaseModel, got {type(self.nominal).__name__}")
        permitted = domains(family_of(self.nominal))
        known_names(self.mu, permitted)
        if not self.mu:
            raise ValueError("name at least one uncertain parameter, as in uncertain(flux=0.1)")
        if len(self.mu) > MOST_UNCERTAIN:
            raise ValueError(
                f"{len(self.mu)} uncertain parameters are more than the {MOST_UNCERTAIN} whose "
                "worst case can be searched; leave out those that matter least"
            )
        mu = {name: _MU.number(f"mu for {name}", value) for name, value in self.mu.items()}
        for name, spread in mu.items():
            if name in beam.DOMAINS and name not in beam.WORST_DELTA:
                raise ValueError(f"{name} cannot be uncertain; sweep it, or take its worst value")
            top = parameter(self.nominal, name) * (1 + spread)
            permitted[name].number(f"{name} (1 + mu)", top)
        object.__setattr__(self, "mu", FrozenMapping(mu))

    def at(self, delta: float | Mapping[str, float]) -> PhaseModel:
        """Return the model at one point of the box."""
        return self.nominal.replace(**perturbed(self, self._point(delta)))

    @property
    def plant(self) -> ct.StateSpace:
        """The nominal ``sys``, with the uncertainty's channels last."""
        return lft.plant(self.nominal, self._fraction())

    def block(self, delta: float | Mapping[str, float]) -> ct.StateSpace:
        """Return the static system that closes `plant`.

        ``plant.lft(block(delta))`` has the response of ``at(delta).sys``. The noise levels
        (``kappa``, ``gain``, ``flux`` and ``efficiency``) stay outside, at their nominal values.
        """
        return lft.block(self._fraction(), self._point(delta))

    def _fraction(self) -> LinearFraction:
        return family_of(self.nominal).linear_fraction(self.nominal.params, self.mu)

    def _point(self, delta: object) -> dict[str, float]:
        named = named_deltas(self, delta)
        return {name: _DELTA.number(f"delta for {name}", value) for name, value in named.items()}

    def __repr__(self) -> str:
        return f"{self.nominal!r}.uncertain({keywords(self.mu)})"


Model = PhaseModel | UncertainModel


def nominal(model: object) -> PhaseModel:
    """The one plant that stands for `model`."""
    if isinstance(model, UncertainModel):
        return model.nominal
    if isinstance(model, PhaseModel):
        return model
    raise TypeError(
        f"model must be a PhaseModel or an UncertainModel, got {type(model).__name__}; "
        "make one with ou_model, resonant_model or phase_model"
    )


def require_uncertain(model: object, purpose: str) -> UncertainModel:
    """Refuse a model without uncertainty."""
    if not isinstance(model, UncertainModel):
        raise TypeError(
            f"{purpose} needs an UncertainModel, got {type(model).__name__}; "
            "say what is uncertain first, as in model.uncertain(lam=0.8)"
        )
    return model


def named_deltas(uncertain: UncertainModel, delta: object) -> dict[str, Array]:
    """`delta` as checked arrays by parameter name."""
    if not isinstance(delta, Mapping):
        if len(uncertain.mu) > 1:
            raise ValueError(
                f"delta must be a mapping from name to value when several parameters are "
                f"uncertain ({', '.join(uncertain.mu)})"
            )
        delta = dict.fromkeys(uncertain.mu, delta)
    known_names(delta, uncertain.mu, "uncertain parameter")
    return {name: _DELTA.array(f"delta for {name}", value) for name, value in delta.items()}


def perturbed(uncertain: UncertainModel, deltas: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters' values at `deltas`."""
    return {
        name: parameter(uncertain.nominal, name) * (1 - uncertain.mu[name] * delta)
        for name, delta in deltas.items()
    }


class Box:
    """The part of the uncertainty that must be searched, with the rest fixed at its worst."""

    def __init__(self, uncertain: UncertainModel) -> None:
        self.uncertain = uncertain
        monotone = {**family_of(uncertain.nominal).worst_delta, **beam.WORST_DELTA}
        active = [
            name for name, mu in uncertain.mu.items() if mu * parameter(uncertain.nominal, name)
        ]
        self.free = [name for name in active if name not in monotone]
        self._fixed = {name: monotone[name] for name in active if name in monotone}

    def delta(self, point: Array) -> dict[str, float]:
        """The whole delta at a point, whose coordinates belong to the `free` parameters."""
        known = self._fixed | dict(zip(self.free, map(float, point), strict=True))
        return {name: known.get(name, 0.0) for name in self.uncertain.mu}

    def model(self, point: Array) -> PhaseModel:
        """The model at a point."""
        return self.uncertain.at(self.delta(point))

    def plants(self, points: Array) -> Plants:
        """The models at the rows of `points`."""
        fixed = {name: np.full(len(points), delta) for name, delta in self._fixed.items()}
        deltas = dict.fromkeys(self.uncertain.mu, np.zeros(len(points)))
        deltas |= fixed | dict(zip(self.free, points.T, strict=True))
        return vary(self.uncertain.nominal, perturbed(self.uncertain, deltas))
