import pickle

import control as ct
import numpy as np
import pytest

import ctrl_phase as ph
from tests.oracles import FLUX, KAPPA, LAM, RESONANT, close

S = 1j * np.geomspace(1e2, 1e6, 9)


def spring(stiffness, damping, drive):
    return ct.tf(drive, [1, damping, stiffness])


def coupled(a, b):
    return ct.ss([[-a, b], [-b, -2 * a]], [[b, 0], [1, a]], [[1, 1e-3 * a]], 0)


SPRING = ph.phase_model(spring, 2.5e5, params={"stiffness": 4e7, "damping": 1e3, "drive": 9e4})


def test_a_users_first_order_process_is_the_ou_model():
    model = ph.phase_model(ct.tf(KAPPA**0.5, [1, LAM]), FLUX)
    assert ph.kalman_filter(model).bound == pytest.approx(0.04401117889, abs=5e-12)


@pytest.mark.parametrize(
    "process",
    [
        ct.ss(np.zeros((2, 2)), np.diag([3, 4]), [[1, 1]], 0),
        ct.ss(np.zeros((2, 2)), [[2], [3]], [[1, 1]], 0),
        ct.ss(np.diag([0, 0, -7]), [[5], [0], [1]], [[1, 1, 0]], 0),
        ct.tf([[[3], [4]]], [[[1, 0], [1, 0]]]),
        ct.tf([5, 10, 0], [1, 2, 0, 0]),
    ],
)
def test_redundant_states_are_dropped(process):
    model = ph.phase_model(process, 100)  # each is a Wiener phase with kappa = 25
    G_K = ph.kalman_filter(model)
    assert (G_K.nstates, G_K.bound) == (1, close(0.25, 1e-12))
    assert ph.error_variance(model, ct.tf(100, [1, 100])) == close(0.25, 1e-12)


def test_a_double_integrator_needs_a_type_two_loop():
    model = ph.phase_model(ct.tf(1e3, [1, 0, 0]), 2.5e5)
    assert ph.error_variance(model, ct.tf(1e3, [1, 1e3])) == np.inf
    # For (a s + b) / (s² + a s + b), the lag is g² / (2 a b) and the noise r (a² + b) / (2 a).
    expected = 1e6 / (2 * 2e3 * 5e5) + 1e-6 * (4e6 + 5e5) / 4e3
    assert ph.error_variance(model, ct.tf([2e3, 5e5], [1, 2e3, 5e5])) == close(expected, 1e-12)
    with pytest.raises(ph.DesignError, match="undamped poles"):
        ph.lowpass_filter(model)


def test_an_undamped_resonance_is_the_limit_of_light_damping():
    model = ph.resonant_model(**RESONANT | {"zeta": 0})
    G_K = ph.kalman_filter(model)
    assert G_K.bound == close(ph.kalman_filter(model.replace(zeta=1e-10)).bound, 1e-8)
    assert ph.error_variance(model, G_K) == close(G_K.bound, 1e-12)
    assert ph.error_variance(model.replace(omega=6283), G_K) == np.inf


@pytest.mark.parametrize(
    "uncertain",
    [
        ph.resonant_model(**RESONANT).uncertain(omega=0.5),
        ph.resonant_model(**RESONANT).uncertain(zeta=0.5),
        ph.resonant_model(**RESONANT).uncertain(zeta=0.9, omega=0.7),
        SPRING.uncertain(stiffness=0.3, damping=0.5, drive=0.2),
        ph.phase_model(coupled, 1e6, params={"a": 1e3, "b": -2e4}).uncertain(a=0.5, b=0.9),
    ],
)
def test_the_lft_is_exact(uncertain):
    rng = np.random.default_rng(0)
    for _ in range(5):
        delta = {name: rng.uniform(-1, 1) for name in uncertain.mu}
        closed = uncertain.plant.lft(uncertain.block(delta))
        assert closed(S) == close(uncertain.at(delta).sys(S), 1e-10)


def test_omega_enters_the_lft_twice():
    block = ph.resonant_model(**RESONANT).uncertain(omega=0.5).block(0.3)
    assert block.D.tolist() == [[0.3, 0], [0, 0.3]]


@pytest.mark.parametrize(
    "pole", [lambda a, b: a**2, lambda a, b: a * b, lambda a, b: 9 + (a - 2) ** 3]
)
def test_a_function_that_is_not_affine_says_so(pole):
    model = ph.phase_model(lambda a, b: ct.tf(1, [1, pole(a, b)]), 1e3, params={"a": 2, "b": 3})
    uncertain = model.uncertain(a=0.5, b=0.5)
    for ask in (lambda: uncertain.plant, lambda: uncertain.block({"a": 1})):
        with pytest.raises(ValueError, match="not affine in a"):
            ask()
    with pytest.raises(ph.DesignError, match="minimax_filter"):
        ph.robust_filter(uncertain)


@pytest.mark.parametrize(
    ("process", "cause"),
    [
        (ct.tf([1, 1], [1, 2]), "feedthrough"),
        (ct.ss(-1, 1, [[1], [1]], 0), "2 outputs"),
        (ct.tf(1, [1, 0.5], 1e-9), "discrete"),
        (ct.tf(1, [1, -1e-9]), "unstable pole"),
        (ct.tf(1, [1, -1e-3, 1e6]), "unstable pole"),
        (ct.ss(np.diag([-1, 1]), [[1], [1]], [[1, 0]], 0), "unstable pole"),
        (ct.ss(-np.eye(501), np.ones(501), np.ones(501), 0), "501 states"),
        (ct.ss(-1, 0, 1, 0), "is zero"),
        (ct.ss(np.inf, 1, 1, 0), "infinite"),
        (lambda: np.eye(2), "StateSpace or TransferFunction"),
        ("1/s", "StateSpace or TransferFunction"),
    ],
)
def test_a_bad_process(process, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ph.phase_model(process, 1e6)


def test_bad_parameters():
    with pytest.raises(ValueError, match="called 'flux'"):
        ph.phase_model(lambda flux: ct.tf(1, [1, flux]), 1, params={"flux": 1})
    with pytest.raises(ValueError, match="needs a function"):
        ph.phase_model(ct.tf(1, [1, 1]), 1, params={"a": 1})
    with pytest.raises(ValueError, match=r"damping=-1.*unstable"):
        SPRING.replace(damping=-1)
    many = ph.phase_model(lambda **p: ct.tf(1, [1, 1]), 1, params=dict.fromkeys("abcdefghi", 1))
    with pytest.raises(ValueError, match="9 uncertain parameters"):
        many.uncertain(**dict.fromkeys("abcdefghi", 0.1))


def test_a_model_keeps_its_own_copy_and_pickles():
    process = ct.ss(-1, 1, 1, 0)
    model = ph.phase_model(process, 1e3)
    process.A[0, 0] = -2
    assert model.process.A.item() == -1
    for original in (model, SPRING):
        assert pickle.loads(pickle.dumps(original)) == original
