import numpy as np
import pytest

import ctrl_phase as ph
from tests.oracles import LAM, close

MODEL = ph.wheatley_model()
UNCERTAIN = MODEL.uncertain(lam=0.8)
S = 1j * np.geomspace(1e2, 1e7, 11)


def test_delta_has_the_papers_sign():
    assert UNCERTAIN.at(1).params["lam"] == close(0.2 * LAM, 1e-15)
    assert UNCERTAIN.at({"lam": -0.5}).params["lam"] == close(1.4 * LAM, 1e-15)
    assert UNCERTAIN.at(0) == UNCERTAIN.nominal == MODEL


@pytest.mark.parametrize("delta", [-1, 0, 0.3, 1])
def test_the_lft_has_the_response_of_the_perturbed_model(delta):
    closed = UNCERTAIN.plant.lft(UNCERTAIN.block(delta))
    assert closed(S) == close(UNCERTAIN.at(delta).sys(S), 1e-12)


@pytest.mark.parametrize("mu", [{"flux": 0.2}, {"lam": 0.5, "kappa": 0.3, "flux": 0.2}])
def test_noise_levels_stay_outside_the_lft(mu):
    uncertain = MODEL.uncertain(**mu)
    closed = uncertain.plant.lft(uncertain.block(dict.fromkeys(mu, 1)))
    assert closed(S) == close(MODEL.replace(lam=LAM * (1 - mu.get("lam", 0))).sys(S), 1e-12)


@pytest.mark.parametrize("mu", [-0.1, 1, np.nan, "0.5", 1j])
def test_bad_mu(mu):
    with pytest.raises((ValueError, TypeError), match="mu for lam"):
        MODEL.uncertain(lam=mu)


@pytest.mark.parametrize("delta", [1.001, -2, np.nan, "1"])
@pytest.mark.parametrize("method", [UNCERTAIN.at, UNCERTAIN.block])
def test_bad_delta(method, delta):
    with pytest.raises((ValueError, TypeError), match="delta for lam"):
        method(delta)


def test_several_parameters_need_a_mapping():
    with pytest.raises(ValueError, match="mapping"):
        MODEL.uncertain(lam=0.1, flux=0.1).at(1)
    with pytest.raises(ValueError, match="unknown uncertain parameter 'kappa'"):
        UNCERTAIN.at({"kappa": 1})
