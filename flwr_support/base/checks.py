"""Checks of single arguments. Each returns a plain Python value, or raises."""

import math
from numbers import Integral, Real

import numpy as np

from flwr_support.errors import SupportError


def whole_number(name: str, value: object, *, least: int) -> int:
    """Return ``value`` as an int that fits Flower's records, or raise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SupportError(f"{name} must be a whole number, at least {least}; got {value!r}")
    if int(value) >= 2**63:
        raise SupportError(f"{name} must be below 2**63")
    return int(value)


def real_number(name: str, value: object) -> float:
    """Return ``value`` as a finite float, or raise."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SupportError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def seconds(name: str, value: object) -> float:
    """Return ``value`` as a positive duration, or raise."""
    duration = real_number(name, value)
    if duration <= 0:
        raise SupportError(f"{name} must be a positive number of seconds, got {value!r}")
    return duration


def flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool. The string 'false' raises instead of counting as true."""
    if not isinstance(value, bool | np.bool_):
        raise SupportError(f"{name} must be true or false, got {value!r}")
    return bool(value)
