"""`PhaseModel`: one phase process, measured by one beam."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import control as ct
import numpy as np

from .._checks import Domain, known_names
from .._frozen import FrozenMapping, keywords
from .._numerics.convert import to_statespace
from .._numerics.triangular import Triangular
from .._numerics.types import Array, Realisation
from . import beam
from .family import Family

if TYPE_CHECKING:
    from .uncertain import UncertainModel


@dataclass(frozen=True, repr=False)
class PhaseModel:
    """A fluctuating phase and the beam that measures it.

    Make one with `ou_model`, `wheatley_model`, `resonant_model` or `phase_model`.

    Attributes
    ----------
    params : mapping
        The process's parameters, ``flux``, and those of ``efficiency``, ``squeezing_db`` and
        ``antisqueezing_db`` that differ from their defaults.
    process : control.StateSpace
        From the unit white noise ``v`` to ``phi``.
    sys : control.StateSpace
        From ``v, w`` to ``phi, theta``. With squeezing, ``w`` enters at the level of perfect
        tracking; `closed_loop` has the level that a given filter reaches.

    Examples
    --------
    >>> ph.wheatley_model().replace(lam=0)
    ou_model(lam=0, kappa=15868, flux=1349900)
    """

    _family: Family
    params: Mapping[str, float]

    @property
    def process(self) -> ct.StateSpace:
        """The system from ``v`` to ``phi``."""
        A, B, C = realisation(self)
        return to_statespace(A, B, C, inputs=noise_names(B), outputs=["phi"], name="process")

    @property
    def sys(self) -> ct.StateSpace:
        """The system from ``v, w`` to ``phi, theta``."""
        A, B, C = realisation(self)
        D = np.zeros((2, B.shape[1] + 1))
        D[1, -1] = np.sqrt(noise(self).floor)
        names = {"inputs": [*noise_names(B), "w"], "outputs": ["phi", "theta"], "name": "model"}
        return to_statespace(A, np.pad(B, ((0, 0), (0, 1))), np.vstack([C, C]), D, **names)

    def replace(self, **params: float | None) -> "PhaseModel":
        """Return a model with some parameters changed."""
        return build(self._family, {**self.params, **params})

    def uncertain(self, **mu: float) -> "UncertainModel":
        """Let each named parameter p be ``p (1 - mu delta)`` for any ``|delta| <= 1``.

        Examples
        --------
        >>> ph.wheatley_model().uncertain(lam=0.5).at(1).params["lam"]
        30725.5
        """
        from .uncertain import UncertainModel

        return UncertainModel(self, mu)

    def __repr__(self) -> str:
        arguments = [*self._family.leading_arguments(), keywords(self.params)]
        return f"{self._family.constructor}({', '.join(arguments)})"


class Plants(NamedTuple):
    """Many models of one family: each parameter is a number, or an array of `size` values."""

    family: Family
    params: Mapping[str, Any]
    size: int

    @property
    def noise(self) -> beam.Noise:
        """Their noise levels."""
        return beam.beam_noise(self.params)

    def processes(self) -> Iterator[tuple[Array, Triangular]]:
        """Their processes in stacks, each with its positions."""
        return self.family.triangular(self._arrays())

    def model(self, position: int) -> PhaseModel:
        """One of them."""
        return build(self.family, {name: array[position] for name, array in self._arrays().items()})

    def _arrays(self) -> dict[str, Array]:
        return {name: np.broadcast_to(value, self.size) for name, value in self.params.items()}


def build(family: Family, params: Mapping[str, Any]) -> PhaseModel:
    """Check the parameters and make the model."""
    permitted = domains(family)
    known_names(params, permitted)
    checked = {
        name: domain.number(name, params[name])
        for name, domain in permitted.items()
        if name in params and not (name == "antisqueezing_db" and params[name] is None)
    }
    beam.check_uncertainty_principle(checked)
    shown = {name: value for name, value in checked.items() if value != beam.DEFAULTS.get(name)}
    family.observer_form(shown)  # a user's process is refused now, not at its first use
    return PhaseModel(family, FrozenMapping(shown))


def vary(model: PhaseModel, changes: Mapping[str, Array]) -> Plants:
    """`model` with parameters replaced by checked, one-dimensional arrays of equal length."""
    count = len(next(iter(changes.values()))) if changes else 1
    params = {**model.params, **changes}
    beam.check_uncertainty_principle(params)
    return Plants(model._family, params, count)


def domains(family: Family) -> Mapping[str, Domain]:
    """All the parameters that a model of this family has."""
    return {**family.domains, **beam.DOMAINS}


def family_of(model: PhaseModel) -> Family:
    """The kind of process behind `model`."""
    return model._family


def parameter(model: PhaseModel, name: str) -> float:
    """A parameter's value, also where it is at its default."""
    squeezing = model.params.get("squeezing_db", 0.0)
    defaults = {"efficiency": 1.0, "squeezing_db": 0.0, "antisqueezing_db": squeezing}
    return {**defaults, **model.params}[name]


def noise(model: PhaseModel) -> beam.Noise:
    """The noise level of the model's beam."""
    return beam.beam_noise(model.params)


def realisation(model: PhaseModel) -> Realisation:
    """The process in the states that users see."""
    return model._family.realisation(model.params)


def observer_form(model: PhaseModel) -> Realisation:
    """The process, minimal and with the phase as its first state."""
    return model._family.observer_form(model.params)


def process_poles(model: PhaseModel) -> Array:
    """The poles of the minimal process. Undamped ones have a real part of exactly zero."""
    return next(vary(model, {}).processes())[1].poles[:, 0]


def noise_names(B: Array) -> list[str]:
    """The names of the process's inputs."""
    return ["v"] if B.shape[1] == 1 else [f"v[{k}]" for k in range(B.shape[1])]
