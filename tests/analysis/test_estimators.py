import copy
import pickle

import control as ct
import numpy as np
import pytest

import ctrl_phase as ph

G_R = ph.robust_filter(ph.wheatley_model().uncertain(lam=0.8))


def test_a_filter_has_named_signals():
    assert isinstance(G_R, ct.StateSpace)
    assert (G_R.name, G_R.input_labels, G_R.output_labels) == ("G_R", ["theta"], ["phi_hat"])
    assert "epsilon = 945732" in str(G_R)


@pytest.mark.parametrize(
    "change",
    [
        lambda G: 2 * G,
        lambda G: G + G,
        lambda G: -G,
        lambda G: G**1,
        lambda G: G * ct.tf(1, [1e-7, 1]),
        lambda G: G.feedback(),
        lambda G: G.sample(1e-6),
        lambda G: G.minreal(),
        lambda G: G[0, 0],
        lambda G: ct.series(G, G),
        lambda G: ct.append(G, G),
        lambda G: ct.similarity_transform(G, [[2]]),
        ct.ss,
        ct.tf,
    ],
)
def test_a_promise_does_not_outlive_algebra(change):
    changed = change(G_R)
    assert changed is G_R or not hasattr(changed, "bound")


def test_a_filter_cannot_be_changed_in_place():
    with pytest.raises(ValueError, match="read-only"):
        G_R.A[0, 0] = -1
    for name in ("A", "bound"):
        with pytest.raises(AttributeError, match="read-only"):
            setattr(G_R, name, 1.0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda G: pickle.loads(pickle.dumps(G))])
def test_a_filter_can_be_copied_and_pickled(clone):
    twin = clone(G_R)
    assert (twin.name, twin.bound, twin.epsilon) == (G_R.name, G_R.bound, G_R.epsilon)
    assert twin(1e5j) == G_R(1e5j)


def test_designs_do_not_depend_on_python_controls_default_time_base(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", True)
    assert ph.kalman_filter(ph.wheatley_model()).dt == 0
    assert np.isfinite(ph.compare(ph.wheatley_model()).to_dict()["G_K"]["nominal"])
