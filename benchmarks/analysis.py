"""Import, sweeps and designs."""

import compileall
import subprocess
import sys
from pathlib import Path

import control as ct
import numpy as np

import ctrl_phase as ph

from .timing import fastest, report

DELTA = np.linspace(-1, 1, 10_000)


def lyap_loop(uncertain, estimator, calls=2000):
    """A bare loop over `control.lyap`. The augmented matrices are built before it is timed."""
    loops = [ph.closed_loop(uncertain.at(delta), estimator) for delta in DELTA[::100]]
    equations = [(loop.A, loop.B @ loop.B.T) for loop in loops] * (calls // len(loops))
    return lambda: [ct.lyap(A, Q) for A, Q in equations]


def sweep_against_lyap(name, uncertain, faster):
    G_K = ph.kalman_filter(uncertain)
    ours, theirs = fastest(
        lambda: ph.sweep(uncertain, G_K, delta=DELTA), lyap_loop(uncertain, G_K), repeats=15
    )
    task = f"`sweep`, {name}, per point"
    report(task, ours / len(DELTA), "`control.lyap`", theirs / 2000, faster=faster)


def import_time():
    compileall.compile_dir(Path(ph.__file__).parent, quiet=1)  # as pip does on installing

    def load(module):
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    ours, theirs = fastest(load("ctrl_phase"), load("control"), repeats=11)
    report("`import ctrl_phase`", ours, "`import control`", theirs, at_most=1.1)


def main():
    import_time()
    sweep_against_lyap("OU", ph.wheatley_model().uncertain(lam=0.8), faster=100)
