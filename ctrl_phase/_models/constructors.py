"""The public functions that make models."""

from .builtin import OrnsteinUhlenbeck
from .model import PhaseModel, build


def ou_model(
    lam: float,
    kappa: float,
    flux: float,
    *,
    efficiency: float = 1,
    squeezing_db: float = 0,
    antisqueezing_db: float | None = None,
) -> PhaseModel:
    """An Ornstein-Uhlenbeck phase, ``phi' = -lam phi + sqrt(kappa) v``.

    Parameters
    ----------
    lam : float
        Mean reversion rate in rad/s. Zero gives a Wiener phase.
    kappa : float
        Diffusion rate (inverse coherence time) in rad²/s.
    flux : float
        Photons per second, before detection losses.
    efficiency : float, optional
        Detection efficiency in (0, 1].
    squeezing_db : float, optional
        Squeezing before losses, as a positive number of dB below the vacuum level.
    antisqueezing_db : float, optional
        Antisqueezing in dB above the vacuum level. By default the state is pure.

    Returns
    -------
    PhaseModel

    Examples
    --------
    >>> ph.ou_model(lam=1e3, kappa=1e4, flux=1e6).sys.output_labels
    ['phi', 'theta']
    """
    beam = _beam(flux, efficiency, squeezing_db, antisqueezing_db)
    return build(OrnsteinUhlenbeck(), {"lam": lam, "kappa": kappa, **beam})


def wheatley_model(
    *, efficiency: float = 1, squeezing_db: float = 0, antisqueezing_db: float | None = None
) -> PhaseModel:
    """The experiment of Wheatley et al., with the values used by Roy, Petersen and Huntington.

    Parameters
    ----------
    efficiency, squeezing_db, antisqueezing_db : float, optional
        As for `ou_model`. The experiment had a coherent beam.

    Returns
    -------
    PhaseModel

    Examples
    --------
    >>> ph.wheatley_model()
    ou_model(lam=61451, kappa=15868, flux=1349900)
    """
    beam = _beam(1.3499e6, efficiency, squeezing_db, antisqueezing_db)
    return build(OrnsteinUhlenbeck(), {"lam": 6.1451e4, "kappa": 1.5868e4, **beam})


def _beam(
    flux: float, efficiency: float, squeezing_db: float, antisqueezing_db: float | None
) -> dict[str, float | None]:
    return {
        "flux": flux,
        "efficiency": efficiency,
        "squeezing_db": squeezing_db,
        "antisqueezing_db": antisqueezing_db,
    }
