"""What every kind of file is read into."""

from typing import NamedTuple, Protocol

import numpy as np

from ..._numerics.types import Array
from . import units


class Column(NamedTuple):
    """A column: its position from 0, its heading, and that split into a name and a unit."""

    position: int
    label: str
    name: str
    unit: str
    has_numbers: bool

    def __str__(self) -> str:
        return f"{self.position}: {self.label!r}" if self.label else str(self.position)


class Table(Protocol):
    """Columns of numbers, and what the file says about time."""

    columns: list[Column]
    periods: list[float]
    time_unit: str

    def preview(self, position: int) -> Array:
        """Some values from the start and the end of a column, in order."""

    def read(self, positions: list[int], timed: bool) -> list[Array]:
        """Whole columns. If `timed`, the first is the time, and rows with nothing are dropped."""

    def resolution(self, position: int) -> float:
        """The step to which a column's values were rounded when they were written."""

    def locate(self, row: int) -> str:
        """Where a row that was read is, for a message."""


class ArrayTable:
    """A NumPy array: one channel, named fields, or channels along the shorter axis."""

    time_unit = ""

    def __init__(self, array: Array) -> None:
        self.periods: list[float] = []
        labels = array.dtype.names
        array = np.atleast_1d(array.squeeze())
        if array.ndim > (1 if labels else 2):
            raise ValueError(
                f"the array has shape {array.shape}; expected channels and samples only"
            )
        if labels:
            self._channels = [array[label] for label in labels]
        elif array.ndim == 2 and array.shape[0] == array.shape[1]:
            raise ValueError(f"the array of shape {array.shape} does not show which axis is time")
        else:
            self._channels = list(np.atleast_2d(array.T if len(array) > array.shape[-1] else array))
        labels = labels or ("",) * len(self._channels)
        self.columns = [
            Column(
                k, label, *units.split_label(label), values.dtype.kind in "iuf" and values.ndim == 1
            )
            for k, (label, values) in enumerate(zip(labels, self._channels, strict=True))
        ]
        if not array.size:
            raise ValueError("the record is too short: the array is empty")
        if not any(column.has_numbers for column in self.columns):
            raise ValueError(f"the array holds {array.dtype} values, not real numbers")

    def preview(self, position: int) -> Array:
        values = self._channels[position]
        return np.concatenate([values[:200], values[200:][-200:]]).astype(float)

    def read(self, positions: list[int], timed: bool) -> list[Array]:
        return [self._channels[position].astype(float) for position in positions]

    def resolution(self, position: int) -> float:
        values = self._channels[position]
        return float(np.spacing(np.abs(values[[0, -1]]).max())) if values.dtype.kind == "f" else 1.0

    def locate(self, row: int) -> str:
        return f"sample {row}"
