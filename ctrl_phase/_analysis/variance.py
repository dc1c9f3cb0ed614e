"""The steady-state error variance of any estimator."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import DesignError
from .._models.beam import Noise
from .._models.model import PhaseModel, Plants, noise, observer_form, vary
from .._models.uncertain import Model, nominal
from .._numerics.solvers import is_stable
from .._numerics.stable import StableSystem
from .._numerics.tracking import tracking_variance
from .._numerics.triangular import Triangular
from .._numerics.types import Array, Realisation
from .estimators import Estimator, Smoother, filter_matrices
from .optimal import kalman


class Tracker(NamedTuple):
    """An estimator's stable parts: a filter has one, a smoother two."""

    forward: StableSystem
    backward: StableSystem | None = None

    @property
    def parts(self) -> list[StableSystem]:
        """The parts that are there."""
        return [part for part in self if part is not None]

    @property
    def noise_gain(self) -> float:
        """The variance per unit of noise level. Past and future noise are independent."""
        return sum(part.noise_gain for part in self.parts)


class Evaluation(NamedTuple):
    """An estimator and the filter in its loop, ready to be tried on many plants.

    Either is None if its error is unbounded. A filter is its own loop.
    """

    tracker: Tracker | None
    loop: Tracker | None

    @property
    def poles(self) -> Array:
        """The poles of every system involved."""
        parts = [part for tracker in self if tracker is not None for part in tracker.parts]
        return np.concatenate([np.empty(0), *(part.poles for part in parts)])

    def variances(self, plants: Plants) -> Array:
        """The error variance on each plant."""
        result = np.full(plants.size, np.inf)
        noises = plants.noise
        for positions, processes in plants.processes():
            result[positions] = self.on_stack(processes, noises.select(positions))
        return result

    def on_stack(self, processes: Triangular, noises: Noise) -> Array:
        """The error variance on a stack of processes with their noises."""
        if self.tracker is None:
            return np.full(processes.C.shape[-1], np.inf)
        lag = tracking_variance(processes, *self.tracker)
        level = self.levels(processes, noises, lag if self.loop is self.tracker else None)
        # A lost lock is an infinite level, and must stay infinite for an estimator of zero gain.
        return lag + level * max(self.tracker.noise_gain, np.finfo(float).tiny)

    def levels(self, processes: Triangular, noises: Noise, lag: Array | None = None) -> Array:
        """The noise levels that the loop settles at, given its `lag` error if that is known."""
        if not np.any(noises.slope):
            return noises.floor
        if self.loop is None:
            return noises.level(np.inf)
        if lag is None:
            lag = tracking_variance(processes, *self.loop)
        # The loop's error σ² = lag + gain (floor + slope σ²) is linear in σ².
        gain = self.loop.noise_gain
        margin = 1 - gain * noises.slope
        error = (lag + gain * noises.floor) / np.where(margin > 0, margin, 1.0)
        return noises.level(np.where(margin > 0, error, np.inf))


def track(*parts: Realisation) -> Tracker | None:
    """Prepare an estimator's parts; None if one is unstable."""
    if not all(is_stable(part.A) for part in parts):
        return None
    return Tracker(*map(StableSystem, parts))


def evaluate_filter(system: Realisation) -> Evaluation:
    """Prepare a filter that is given as matrices."""
    tracker = track(system)
    return Evaluation(tracker, tracker)


def prepare(
    model: PhaseModel, estimator: Estimator, feedback: Any = None, squeezed: bool = False
) -> Evaluation:
    """Prepare a user's estimator. `squeezed` says that plants other than `model` may be so."""
    if not isinstance(estimator, Smoother):
        if feedback is not None:
            raise ValueError("feedback= is for smoothers; a filter is itself the one in the loop")
        tracker = _track_systems(estimator, role="the filter")
        return Evaluation(tracker, tracker)
    tracker = _track_systems(estimator.forward, estimator.backward, role="the smoother")
    feedback = estimator.feedback if feedback is None else feedback
    return Evaluation(tracker, loop_tracker(model, feedback, squeezed))


def loop_tracker(model: PhaseModel, feedback: Any, squeezed: bool = False) -> Tracker | None:
    """The filter in a smoother's loop: `feedback`, or else the model's Kalman filter."""
    if feedback is not None:
        return _track_systems(feedback, role="feedback")
    if not (squeezed or noise(model).slope):
        return None  # never consulted: coherent noise does not depend on the loop
    try:
        return track(kalman(observer_form(model), noise(model)).filter)
    except DesignError:
        return None


def noise_levels(plants: Plants, loop: Tracker | None) -> Array:
    """The noise level of each plant with `loop` in its feedback; `inf` where lock is lost."""
    result, noises = np.empty(plants.size), plants.noise
    for positions, processes in plants.processes():
        result[positions] = Evaluation(loop, loop).levels(processes, noises.select(positions))
    return result


def _track_systems(*systems: Any, role: str) -> Tracker | None:
    parts, feedthroughs = zip(*(filter_matrices(system, role) for system in systems), strict=True)
    if len(systems) == 2:  # a smoother's two direct terms may cancel
        feedthroughs = (bool(systems[0].D + systems[1].D),)
    return None if any(feedthroughs) else track(*parts)


def error_variance(model: Model, estimator: Estimator, *, feedback: Any = None) -> float:
    """The steady-state variance of ``phi - phi_hat`` in the linearised loop.

    Parameters
    ----------
    model : PhaseModel or UncertainModel
        The plant; of an uncertain model, its nominal.
    estimator : control.StateSpace, control.TransferFunction or Smoother
        Any continuous-time system from ``theta`` to ``phi_hat``, or a smoother.
    feedback : control.StateSpace or control.TransferFunction, optional
        For a smoother, the filter in the loop, whose error sets the noise of a squeezed beam.
        By default the smoother's own ``feedback``, or else the nominal Kalman filter.

    Returns
    -------
    float
        The variance in rad². It is ``inf`` if the estimator is unstable, passes white noise
        straight through or fails to follow an undamped pole of the process, and if a squeezed
        loop has no self-consistent error below 1 rad².

    Examples
    --------
    >>> model = ph.wheatley_model()
    >>> round(ph.error_variance(model, ct.tf(2e5, [1, 3e5])), 6)
    0.046204
    >>> ph.error_variance(model.replace(lam=0), ct.tf(2e5, [1, 3e5]))
    inf
    """
    plant = nominal(model)
    return float(prepare(plant, estimator, feedback).variances(vary(plant, {}))[0])
