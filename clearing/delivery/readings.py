"""The operator's record of frequency and a provider's meter readings, and how they are stored."""

import datetime as dt
import struct
import zlib
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from clearing.documents.periods import from_microseconds
from clearing.model.arrays import Floats

Microseconds = NDArray[np.int64]

US_PER_S = 1_000_000
LONGEST_STEP_US = 2 * US_PER_S
"""Readings that are further apart than this leave a gap."""

# A stored column starts with its number of decimals, and the length of its compressed bytes.
_COLUMN_HEADER = struct.Struct("<bQ")
_MOST_DECIMALS = 9
_RAW_FLOATS = -1


@dataclass(frozen=True, eq=False)
class _TimeSeries:
    """Columns of finite numbers, at times that rise."""

    time_us: Microseconds
    """Microseconds since 1970 in UTC."""

    def __post_init__(self) -> None:
        for field in fields(self):
            kind = np.int64 if field.name == "time_us" else np.float64
            column = np.asarray(getattr(self, field.name), kind)
            if column.shape != (len(self),) or not np.isfinite(column).all():
                raise ValueError(f"{field.name} must have one finite number for each time")
            object.__setattr__(self, field.name, column)
        if not len(self) or (np.diff(self.time_us) <= 0).any():
            raise ValueError("time_us must have at least one time, and each must be past the last")

    def __len__(self) -> int:
        return len(self.time_us)

    @property
    def start(self) -> dt.datetime:
        """The time of the first reading."""
        return from_microseconds(self.time_us[0])

    @property
    def end(self) -> dt.datetime:
        """The time of the last reading."""
        return from_microseconds(self.time_us[-1])

    def to_bytes(self) -> bytes:
        """Return the readings, compressed with no loss."""
        _, *measured = (getattr(self, field.name) for field in fields(self))
        return b"".join([_pack(self.time_us, 0), *(_pack(*_as_integers(x)) for x in measured)])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Undo `to_bytes`. Raises `ValueError` if the bytes are damaged."""
        columns, offset = [], 0
        try:
            for _ in fields(cls):
                decimals, length = _COLUMN_HEADER.unpack_from(data, offset)
                offset += _COLUMN_HEADER.size + length
                columns.append((_unpack(data[offset - length : offset]), decimals))
        except (struct.error, zlib.error, ValueError):
            raise ValueError("the stored readings are damaged") from None
        (time_us, _), *measured = columns
        return cls(time_us, *(_as_floats(*column) for column in measured))


@dataclass(frozen=True, eq=False)
class FrequencyRecord(_TimeSeries):
    """The frequency that the operator recorded.

    Args:
        time_us: Rising times, in microseconds since 1970 in UTC.
        frequency_hz: The frequency at each.

    Raises:
        ValueError: There are no times, they do not rise, or one has no finite frequency.
    """

    frequency_hz: Floats


@dataclass(frozen=True, eq=False)
class MeterReadings(_TimeSeries):
    """What one of a provider's meters read. Export is positive, and import negative.

    Args:
        time_us: Rising times, in microseconds since 1970 in UTC.
        power_mw: The site's power at each.
        baseline_mw: What its power would have been with no response.

    Raises:
        ValueError: There are no times, they do not rise, or one has no finite power or baseline.
    """

    power_mw: Floats
    baseline_mw: Floats


def _as_integers(values: Floats) -> tuple[NDArray[np.int64], int]:
    """Return counts of the last decimal place and the number of places, or else the raw bits."""
    if np.abs(values).max() < 2**53 / 10**_MOST_DECIMALS:
        for decimals in range(_MOST_DECIMALS + 1):
            counts = np.rint(values * 10**decimals).astype(np.int64)
            if np.array_equal(_as_floats(counts, decimals), values):
                return counts, decimals
    return np.ascontiguousarray(values).view(np.int64), _RAW_FLOATS


def _as_floats(integers: NDArray[np.int64], decimals: int) -> Floats:
    return integers.view(np.float64) if decimals == _RAW_FLOATS else integers / 10.0**decimals


def _pack(integers: NDArray[np.int64], decimals: int) -> bytes:
    """Compress the steps between readings, which are small, so that most of their bytes are 0."""
    steps = np.diff(integers, prepend=0)
    zigzag = (steps << 1) ^ (steps >> 63)  # This puts the sign in the lowest bit.
    byte_planes = zigzag.astype("<i8").view(np.uint8).reshape(-1, 8).T
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)  # Noise has only runs of 0 to compress.
    packed = compressor.compress(byte_planes.tobytes()) + compressor.flush()
    return _COLUMN_HEADER.pack(decimals, len(packed)) + packed


def _unpack(packed: bytes) -> NDArray[np.int64]:
    byte_planes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(8, -1)
    zigzag = np.ascontiguousarray(byte_planes.T).view("<u8").ravel()
    return np.cumsum((zigzag >> 1).astype(np.int64) ^ -(zigzag & 1).astype(np.int64))
