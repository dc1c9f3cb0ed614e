"""The values of Roy, Petersen and Huntington's problem, to the digits that they are given."""

import pytest

import ctrl_phase as ph
from tests.oracles import FLUX, KAPPA, LAM, close

MODEL = ph.wheatley_model()


def gain_and_pole(system):
    return (system.C @ system.B).item(), -system.A.item()


def test_the_experiments_parameters():
    assert MODEL.params == {"lam": LAM, "kappa": KAPPA, "flux": FLUX}


def test_lowpass_filter():
    G_P = ph.lowpass_filter(MODEL)
    assert gain_and_pole(G_P) == pytest.approx((292712.9187, 292712.9187), abs=5e-5)
    assert ph.error_variance(MODEL, G_P) == pytest.approx(0.04950711198, abs=5e-12)


def test_the_printed_corner_is_a_product_of_rounded_factors():
    assert round(2 * FLUX**0.5) * round(KAPPA**0.5) == 292824
    assert round(gain_and_pole(ph.lowpass_filter(MODEL))[0]) == 292713


def test_kalman_filter():
    G_K = ph.kalman_filter(MODEL)
    assert gain_and_pole(G_K) == pytest.approx((237642.7616, 237642.7616 + LAM), abs=5e-5)
    assert G_K.bound == pytest.approx(0.04401117889, abs=5e-12)
    assert ph.error_variance(MODEL, G_K) == pytest.approx(0.04401117889, abs=5e-12)


@pytest.mark.parametrize("design", [ph.lowpass_filter, ph.kalman_filter])
def test_both_filters_tend_to_the_wiener_limit(design):
    variances = ph.sweep(MODEL, design, lam=[0, 1e-300, 1e-9])
    assert variances == pytest.approx(0.05421011163, abs=5e-12)


@pytest.mark.parametrize(
    ("mu", "epsilon", "bound", "gain", "pole", "robust", "kalman"),
    [
        (0.05, 69098.6987, 0.0444661051, 240099.181, 298477.631,
         [0.04360898, 0.04402362, 0.04446611], [0.04357355, 0.04447919]),
        (0.5, 629393.702, 0.0488176159, 263595.599, 294321.099,
         [0.04310294, 0.04532550, 0.04881762], [0.04053937, 0.05142478]),
        (0.8, 945732.039, 0.0519817432, 280680.621, 292970.821,
         [0.04465110, 0.04747412, 0.05198174], [0.03905990, 0.06913923]),
    ],
)  # fmt: skip
def test_robust_filter(mu, epsilon, bound, gain, pole, robust, kalman):
    uncertain = MODEL.uncertain(lam=mu)
    G_R, G_K = ph.robust_filter(uncertain), ph.kalman_filter(uncertain)
    assert G_R.epsilon == close(epsilon, 1e-9)
    assert G_R.bound == pytest.approx(bound, abs=5e-11)
    assert gain_and_pole(G_R) == pytest.approx((gain, pole), abs=5e-4)
    assert ph.sweep(uncertain, G_R, delta=[-1, 0, 1]) == pytest.approx(robust, abs=5e-9)
    assert ph.sweep(uncertain, G_K, delta=[-1, 1]) == pytest.approx(kalman, abs=5e-9)
    assert G_R.epsilon == close(mu * LAM / G_R.bound, 1e-12)
    assert gain_and_pole(G_R) == close(gain_and_pole(ph.kalman_filter(uncertain.at(1))), 1e-12)
    assert ph.worst_case(uncertain, G_R).variance == close(G_R.bound, 1e-12)
