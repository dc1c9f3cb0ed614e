"""The quantum limits of a coherent beam."""

from .._models.model import noise, observer_form
from .._models.uncertain import Model, nominal
from .optimal import kalman_at_level, smoother_at_level


def standard_quantum_limit(model: Model) -> float:
    """The least variance without feedback: the best filter on a heterodyned coherent beam.

    Heterodyning halves the useful flux. The model's efficiency counts; its squeezing does not.

    Parameters
    ----------
    model : PhaseModel or UncertainModel
        The plant; of an uncertain model, its nominal.

    Returns
    -------
    float
        The variance in rad².

    Examples
    --------
    >>> round(ph.standard_quantum_limit(ph.wheatley_model()), 6)
    0.057211
    """
    plant = nominal(model)
    return kalman_at_level(observer_form(plant), 2 * noise(plant).vacuum).variance


def coherent_limit(model: Model) -> float:
    """The least variance that a coherent beam allows: that of the Kalman smoother.

    The model's efficiency counts; its squeezing, which can beat this limit, does not.

    Parameters
    ----------
    model : PhaseModel or UncertainModel
        The plant; of an uncertain model, its nominal.

    Returns
    -------
    float
        The variance in rad².

    Examples
    --------
    >>> round(ph.coherent_limit(ph.wheatley_model()), 6)
    0.026527
    """
    plant = nominal(model)
    return smoother_at_level(observer_form(plant), noise(plant).vacuum)[1]
