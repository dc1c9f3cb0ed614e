"""Shared by the tests and the doctests."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

import ctrl_phase as ph

plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_and_figures(doctest_namespace):
    doctest_namespace.update(ph=ph, ct=ct, np=np)
    yield
    plt.close("all")
