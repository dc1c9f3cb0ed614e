"""The largest error variance over an uncertain model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._frozen import FrozenMapping, keywords
from .._models.model import PhaseModel
from .._models.uncertain import Box, UncertainModel, require_uncertain
from .._numerics.search import Samples, find_peaks
from .._numerics.types import Array
from .estimators import Estimator
from .variance import Evaluation, prepare


@dataclass(frozen=True, repr=False)
class WorstCase:
    """The largest variance in rad², the delta that gives it, and the model there."""

    variance: float
    delta: Mapping[str, float]
    model: PhaseModel

    def __repr__(self) -> str:
        return f"<WorstCase: variance {self.variance:.6g} rad² at delta {keywords(self.delta)}>"


def worst_case(
    uncertain: UncertainModel, estimator: Estimator, *, feedback: Any = None
) -> WorstCase:
    """Find the largest error variance over the whole uncertainty, interior peaks included.

    Parameters
    ----------
    uncertain : UncertainModel
        The set of plants.
    estimator : control.StateSpace, control.TransferFunction or Smoother
        Held fixed.
    feedback : system, optional
        As for `error_variance`; it is held fixed.

    Returns
    -------
    WorstCase
        With ``variance`` in rad², ``delta`` (a mapping from name to value) and ``model``.

    Examples
    --------
    >>> model = ph.wheatley_model()
    >>> ph.worst_case(model.uncertain(lam=0.8), ph.kalman_filter(model))
    <WorstCase: variance 0.0691392 rad² at delta lam=1>
    """
    box = Box(require_uncertain(uncertain, "worst_case"))
    points, variances = peaks(box, prepare(uncertain.nominal, estimator, feedback))
    return WorstCase(float(variances[0]), FrozenMapping(box.delta(points[0])), box.model(points[0]))


def peaks(box: Box, evaluation: Evaluation) -> tuple[Array, Array]:
    """The local maxima of the variance as points of `box` and values, the highest first."""
    mirrors = -evaluation.poles.conj()

    def sample(points: Array) -> Samples:
        plants = box.plants(points)
        noises, stacks = plants.noise, list(plants.processes())
        variances = np.empty(len(points))
        poles = np.full((len(points), max(len(stack.A) for _, stack in stacks)), np.nan + 0j)
        for positions, stack in stacks:
            variances[positions] = evaluation.on_stack(stack, noises.select(positions))
            poles[positions, : len(stack.A)] = stack.poles.T
        # The error's gain is analytic in a process pole up to the mirror images of the estimator's
        # poles, so it has no peak narrower than the distance to them.
        reach = np.abs(poles[..., None] - mirrors).min(axis=-1, initial=np.inf)
        return Samples(variances, poles, reach)

    return find_peaks(sample, len(box.free))
