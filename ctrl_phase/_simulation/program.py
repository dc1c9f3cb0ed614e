"""What the kernel runs, and the state of a group of trials. Both can go to other processes."""

from typing import NamedTuple

import numpy as np

from .._numerics.types import Array

LANES = 16
# Rows of the program.
ESTIMATE, SHOT_NOISE, MEAN_PHASE, NEXT_STATE = range(4)
# Rows of the tallies: the sum of squared errors, the slips, the last lock point in turns, and the
# last sin(error) − error.
SQUARES, SLIPS, LOCK, SHORTFALL = range(4)


class Program(NamedTuple):
    """One step of the loop, as a sparse matrix in compressed rows that acts on the work array.

    The work array has a column for each trial. Its rows are the states (the phase first), then
    the step's `normals` standard normals, then scratch space. The last normal is the detector's,
    of variance `floor` + `slope` sin²(error). Once `SHOT_NOISE` has been applied, its row holds
    what theta has on top of the phase that the states predict. `step_gain` is how far a theta of 1
    moves the estimate in one step.
    """

    starts: Array
    columns: Array
    values: Array
    normals: int
    floor: float
    slope: float
    step_gain: float
    linear: bool

    @property
    def states(self) -> int:
        """The number of states of process and filter together."""
        return len(self.starts) - 1 - NEXT_STATE

    def steps_in(self, seconds: float) -> int:
        """Roughly how many steps take this long."""
        return max(int(seconds * 1e9 / (25 * self.normals + 1.5 * len(self.values))), 1)


class Group(NamedTuple):
    """`LANES` trials in progress."""

    work: Array
    random: Array
    tallies: Array


def start_group(program: Program, root: Array, entropy: list[int], index: int) -> Group:
    """Draw the states from the covariance with this `root`. Each `index` has its own streams."""
    generator = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(index,)))
    work = np.zeros((2 * program.states + program.normals + 1, LANES))
    work[: program.states] = root @ generator.standard_normal((root.shape[1], LANES))
    random = generator.integers(2**64, size=(4, LANES), dtype=np.uint64)
    return Group(work, random, np.zeros((4, LANES)))


def run(program: Program, group: Group, steps: int, trace: Array | None = None) -> Group:
    """Return `group` after some steps. `trace` takes the first trial's phi, phi_hat and theta."""
    from .kernel import advance  # loads Numba

    # Copies, because an executor may hand over read-only arrays, or run a task twice.
    group = Group(*map(_aligned_copy, group))
    matrix = map(np.array, program[:3])
    advance(*matrix, *program[3:], *group, steps, np.empty((3, 0)) if trace is None else trace)
    return group


def _aligned_copy(array: Array) -> Array:
    """A copy that starts a cache line and shares none, so that threads do not slow each other."""
    buffer = np.empty(array.size + 32, dtype=array.dtype)
    start = 8 + -buffer.ctypes.data % 64 // 8
    copy = buffer[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy
