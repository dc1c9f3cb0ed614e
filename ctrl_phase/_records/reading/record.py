"""`read_record`: one evenly sampled channel of a file."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._checks import POSITIVE
from ..._errors import warn
from ..._frozen import FrozenArrays
from ..._numerics.types import Array
from . import source, units
from .columns import choose_columns, is_index
from .table import ArrayTable, Column, Table
from .text import TextTable
from .timebase import UnevenSampling, find_grid

_OVERRANGE = 9.9e37  # what SCPI instruments write for a value that they could not measure


@dataclass(frozen=True, eq=False, repr=False)
class Record(FrozenArrays):
    """One evenly sampled channel of a file.

    Attributes
    ----------
    values : numpy.ndarray
        The samples as written, in `unit`. NaN is a missing sample.
    dt : float
        The sampling period in s.
    name, unit : str
        From the file; empty if it gives none.
    start : float
        The first time stamp in s, or 0 if the file has none.
    """

    values: Array
    dt: float
    name: str
    unit: str
    start: float = 0.0

    def __repr__(self) -> str:
        unit = f" in {self.unit}" if self.unit else ""
        return f"<Record {self.name!r}{unit}: {len(self.values)} samples of {self.dt:.10g} s>"


def read_record(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    time: str | int | None = None,
    dt: float | None = None,
) -> Record:
    r"""Read one channel from delimited text, LabVIEW .lvm or .npy, also inside .zip or .gz.

    The layout, delimiter, decimal mark and encoding are detected. Empty cells, and samples dropped
    from an even grid, become NaN.

    Parameters
    ----------
    path : str or path
        The file.
    column : str or int, optional
        The signal: its position from 0, its name in any case with or without the unit, or a unique
        beginning of the name. Needed if there are several signal columns.
    time : str or int, optional
        The time column, if it is neither named as such nor the first.
    dt : float, optional
        The sampling period in s, in place of what the file says. Rows whose stamps are uneven are
        then taken as evenly spaced.

    Returns
    -------
    Record

    Raises
    ------
    ValueError
        For an unclear column, uneven sampling, no time base, a damaged row, or fewer than 2 or
        more than 1e8 samples.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "scope.csv")
    ...     _ = path.write_text("Time (ms);Phase (deg)\n0,0;1,5\n0,5;2\n1,0;2,5\n2,0;1")
    ...     record = ph.read_record(path)
    >>> record, record.values
    (<Record 'Phase' in deg: 5 samples of 0.0005 s>, array([1.5, 2. , 2.5, nan, 1. ]))
    """
    path, dt = Path(path), None if dt is None else POSITIVE.number("dt", dt)
    try:
        content = source.load(path)
        table = TextTable(content) if isinstance(content, list) else ArrayTable(content)
        record = _read(table, *choose_columns(table, column, time), dt, chosen=time is not None)
    except ValueError as error:
        raise ValueError(f"cannot read {path.name}: {error}") from error
    if np.nanmin(record.values) == np.nanmax(record.values):
        warn(f"the column {record.name!r} of {path.name} is constant; is it the right one?")
    return record


def _read(
    table: Table, signal: Column, clock: Column | None, dt: float | None, chosen: bool
) -> Record:
    columns = [signal] if clock is None else [clock, signal]
    *stamps, values = table.read([column.position for column in columns], timed=clock is not None)
    _check_values(table, signal, values)
    if clock is None:
        dt = dt or _stated_period(table, "it has no time column")
        return Record(values, dt, signal.name, signal.unit)

    (times,) = stamps
    if not np.isfinite(times).all():
        row = int(np.isfinite(times).argmin())
        raise ValueError(f"{table.locate(row)} is damaged: it has no time")
    numbered = _numbers_the_samples(table, clock, times, chosen)
    unit = clock.unit or table.time_unit or "s"
    scale = 0.0 if numbered else units.seconds(unit) or 0.0
    resolution = 0.0 if numbered else table.resolution(clock.position)
    # A known period that spans the stamps without any drop settles what coarse stamps leave open.
    span, slack = scale * (times[-1] - times[0]), scale * resolution
    fitting = [
        p
        for p in ([dt] if dt else table.periods)
        if abs(p * (len(times) - 1) - span) < min(slack, 0.99 * p)
    ]
    try:
        step, places = find_grid(times, resolution, table.locate, complete=bool(fitting))
    except UnevenSampling:
        if dt is None:
            raise
        step, places = 0.0, None
    if places is not None:
        values, present = np.full(places[-1] + 1, np.nan), values
        values[places] = present
    if dt is None and numbered:
        dt = _stated_period(table, f"column {clock} only numbers the samples") * round(step)
    elif dt is None and not scale:
        raise ValueError(f"there is no time base: {unit!r} is not a unit of time; give dt")
    elif dt is None:
        # The header's period is the more exact if the stamps are coarse and agree with it.
        slack = slack if resolution > step / 1000 else 0.0
        agreeing = (p for p in table.periods if abs(p - scale * step) * len(values) <= slack)
        dt = next(agreeing, float(f"{scale * step:.12g}"))
    return Record(values, dt, signal.name, signal.unit, float(times[0]) * scale + 0.0)


def _check_values(table: Table, signal: Column, values: Array) -> None:
    count = np.count_nonzero(~np.isnan(values))
    if count < 2:
        raise ValueError(f"the record is too short: column {signal} has {count} sample(s)")
    if max(np.nanmax(values), -np.nanmin(values)) >= _OVERRANGE:
        row = int(np.argmax(np.abs(values) >= _OVERRANGE))
        raise ValueError(
            f"{table.locate(row)} is damaged: {values[row]:g} is out of range; write NaN for a gap"
        )


def _numbers_the_samples(table: Table, clock: Column, times: Array, chosen: bool) -> bool:
    """Stamps 0, 1, 2 with no unit are an index, unless they are called time and nothing objects."""
    if is_index(clock):
        return True
    first = times[:100]
    counts = (first == np.rint(first)).all() and np.median(np.diff(first)) == 1
    is_time = chosen or units.is_time_name(clock.name) or bool(table.time_unit)
    return bool(counts and not clock.unit and (table.periods or not is_time))


def _stated_period(table: Table, reason: str) -> float:
    if len(table.periods) == 1:
        return table.periods[0]
    stated = " and ".join(f"{period:g} s" for period in table.periods) or "no sampling period"
    raise ValueError(f"there is no time base: {reason}, and the header gives {stated}; give dt")
