import dataclasses
import pickle
from fractions import Fraction

import numpy as np
import pytest

import ctrl_phase as ph
from tests.oracles import FLUX, KAPPA, LAM, close

MODEL = ph.wheatley_model()


def test_systems_have_the_papers_signals_and_responses():
    s = 2e4j
    assert (MODEL.sys.input_labels, MODEL.sys.output_labels) == (["v", "w"], ["phi", "theta"])
    phi = KAPPA**0.5 / (s + LAM)
    assert MODEL.process(s) == pytest.approx(phi, rel=1e-14)
    assert MODEL.sys(s) == close(np.array([[phi, 0], [phi, 0.5 / FLUX**0.5]]), 1e-14)


def test_photon_flux():
    photon_energy = 1.602176634e-19 * 1239.841984 / 860
    assert ph.photon_flux(1e-3, 860e-9) == close(1e-3 / photon_energy, 1e-9)
    with pytest.raises(ValueError, match="wavelength must be positive"):
        ph.photon_flux(1e-3, 0)


@pytest.mark.parametrize("name", ["lam", "kappa", "flux"])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf, 1j, "1e4", None, True, [1.0, 2.0]])
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must be"):
        ph.ou_model(**{**MODEL.params, name: value})


def test_any_real_number_type_is_taken():
    model = ph.ou_model(Fraction(1, 2), np.float32(2), 10**20)
    assert model.params == {"lam": 0.5, "kappa": 2.0, "flux": 1e20}


@pytest.mark.parametrize("method", [MODEL.replace, MODEL.uncertain])
def test_a_misspelt_parameter_gets_a_suggestion(method):
    with pytest.raises(ValueError, match="'lamda': did you mean 'lam'"):
        method(lamda=0.5)


@pytest.mark.parametrize("model", [MODEL, MODEL.uncertain(lam=0.5)])
def test_models_are_values(model):
    assert pickle.loads(pickle.dumps(model)) == model
    assert hash(eval(repr(model), vars(ph).copy())) == hash(model)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.params = {}


def test_a_model_cannot_be_changed_through_its_parts():
    with pytest.raises(TypeError):
        MODEL.params["lam"] = 1
    MODEL.process.A[0, 0] = 1
    assert MODEL.process.A[0, 0] == -LAM
