import control as ct
import numpy as np
import pytest

import ctrl_phase as ph
from tests.oracles import FLUX, KAPPA, LAM, close, first_order_variance, kalman_gain

MODEL = ph.wheatley_model()
UNCERTAIN = MODEL.uncertain(lam=0.8)
FILTER = ct.tf(2e5, [1, 3e5])


def test_values_broadcast():
    delta, flux = np.linspace(-1, 1, 5), np.array([1e3, 1e6, 1e9])
    expected = [
        [float(first_order_variance(LAM * (1 - 0.8 * d), KAPPA, n, 3e5, 2e5)) for d in delta]
        for n in flux
    ]
    assert ph.sweep(UNCERTAIN, FILTER, delta=delta, flux=flux[:, None]) == close(
        np.array(expected), 1e-13
    )


def test_a_long_sweep_that_includes_a_wiener_phase():
    lam = np.resize([0.0, 1.0, 1e5], 50_001)
    variances = ph.sweep(MODEL, FILTER, lam=lam)
    for value in (0.0, 1.0, 1e5):
        expected = first_order_variance(value, KAPPA, FLUX, 3e5, 2e5) if value else np.inf
        assert np.unique(variances[lam == value]).item() == close(expected, 1e-13)


def test_a_design_function_is_redesigned_at_each_point():
    lam = np.array([1e2, 1e5, 1e8])
    for design, shrink in ((ph.kalman_filter, 1), (ph.robust_filter, 0.2)):
        gains = [kalman_gain(shrink * x, KAPPA, FLUX) for x in lam]
        expected = [
            float(first_order_variance(x, KAPPA, FLUX, shrink * x + K, K))
            for x, K in zip(lam, gains, strict=True)
        ]
        assert ph.sweep(UNCERTAIN, design, lam=lam) == close(expected, 1e-11)


def test_scalar_and_empty_values_keep_their_shape():
    assert ph.sweep(UNCERTAIN, FILTER, delta=0.5).shape == ()
    assert ph.sweep(UNCERTAIN, FILTER, delta=[]).shape == (0,)


@pytest.mark.parametrize(
    ("model", "values", "cause"),
    [
        (MODEL, {"delta": [0]}, "needs an UncertainModel"),
        (UNCERTAIN, {"delta": [0, 1.5]}, r"\[-1, 1\], got 1.5"),
        (MODEL, {"lam": [1, -1]}, "lam must be non-negative"),
        (MODEL, {"lam": ["1"]}, "text"),
        (MODEL, {"lambda_": [1]}, "did you mean 'lam'"),
        (MODEL, {"lam": [1, 2], "flux": [1, 2, 3]}, "do not broadcast"),
        (MODEL, {}, "values to sweep"),
    ],
)
def test_bad_values(model, values, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ph.sweep(model, FILTER, **values)
