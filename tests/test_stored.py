"""Pickles that users may have kept. The files in `stored/` are never rewritten, only added to."""

import pickle
from pathlib import Path

import pytest

import ctrl_phase as ph
from tests.oracles import close


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("stored/*.pickle")), ids=lambda p: p.stem
)
def test_a_releases_pickles_open_whole(path):
    stored = pickle.loads(path.read_bytes())
    uncertain = ph.wheatley_model(squeezing_db=3).uncertain(lam=0.8)
    assert stored["uncertain"] == uncertain
    for name in ("filter", "smoother"):
        assert ph.worst_case(uncertain, stored[name]).variance == close(stored[name].bound, 1e-9)
    for name in ("resonant", "custom"):
        assert ph.kalman_filter(stored[name]).bound == close(0.00966023519, 1e-9)
    assert stored["worst_case"].model == uncertain.at(1)
    assert stored["comparison"].to_dict()["G_R"]["bound"] == stored["filter"].bound
    assert stored["monte_carlo"].steps == 32 * len(stored["simulation"].theta)
    assert len(stored["record"].values) == len(stored["estimate"].std) == len(stored["fit"].trend)
    assert stored["fit"].uncertain().nominal == stored["fit"].model
    for name in ("simulation", "fit", "estimate"):
        assert stored[name].plot().lines[0, 0]
