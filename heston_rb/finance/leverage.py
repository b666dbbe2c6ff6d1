"""Stochastic local volatility: Heston's vol times a leverage function of time and spot."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import InputError
from heston_rb.finance.dates import SAME_TIME
from heston_rb.finance.dynamics import Dynamics, Law, UserParameters, unpack
from heston_rb.finance.limits import MOST_EVENTS, POSITIVE, Allowed, as_numbers
from heston_rb.finance.parameters import Heston, HestonLaw, HestonParameters

_TIMES = Allowed(SAME_TIME, 1000.0, f"in years, from {SAME_TIME:g} to 1000")
_VALUES = Allowed(1e-3, 1e3, "a factor on the vol, from 0.001 to 1000")
# The header under which an output names the law, if any row has a leverage.
DYNAMICS_COLUMN = "dynamics"


class QuotedRange(NamedTuple):
    """The extreme strikes of the quotes behind a leverage, and their last maturity in years."""

    lowest: float
    highest: float
    last: float


class EventSpan(NamedTuple):
    """An event adds its `variance` to the log-spot evenly from `start` to `end`, in years."""

    start: float
    end: float
    variance: float


@dataclass(frozen=True, init=False, repr=False)
class Leverage:
    """The factor L(t, S) on Heston's vol, as a table. `calibrate(..., leverage=True)` fits one.

    Row k of `values` applies up to `times[k]`, and the last continues. ln L is linear in ln S
    between the spots, and flat beyond them.

    Args:
        times: Increasing, in years from today.
        spots: Increasing, in currency.
        values: A row for each time, with a factor for each spot.

    Raises:
        InputError: If the times or spots are out of order, the table has another shape, or a
            value is not in [0.001, 1000].

    Example:
        >>> hr.Leverage(times=[0.25, 1], spots=[70, 130], values=[[1.3, 0.9], [1.2, 0.9]])
        Leverage(2 times to 1, 2 spots from 70 to 130, values from 0.9 to 1.3)
    """

    times: tuple[float, ...]
    spots: tuple[float, ...]
    values: tuple[tuple[float, ...], ...]

    def __init__(self, times: Any, spots: Any, values: Any) -> None:
        times, spots = _axis("times", times, _TIMES), _axis("spots", spots, POSITIVE)
        shape = f"a row for each of its {len(times)} times, each with {len(spots)} numbers"
        try:
            table = as_numbers("the leverage's values", values)
        except InputError:
            raise InputError(f"the leverage's values must be {shape}") from None
        if table.shape != (len(times), len(spots)):
            raise InputError(f"the leverage's values must be {shape}, not of shape {table.shape}")
        for row, column in np.argwhere(_VALUES.excludes(table)):
            name = f"the leverage at time {times[row]:g} and spot {spots[column]:g}"
            raise InputError(_VALUES.complaint(name, table[row, column]))
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "spots", tuple(spots.tolist()))
        object.__setattr__(self, "values", tuple(map(tuple, table.tolist())))

    def __repr__(self) -> str:
        return (
            f"Leverage({len(self.times)} times to {self.times[-1]:.3g}, "
            f"{len(self.spots)} spots from {self.spots[0]:.5g} to {self.spots[-1]:.5g}, "
            f"values from {np.min(self.values):.3g} to {np.max(self.values):.3g})"
        )


def quoted_range_of(leverage: Leverage) -> QuotedRange | None:
    """How far the quotes behind a leverage went. None if it was not fitted."""
    return getattr(leverage, "_reach", None)


def set_quoted_range(leverage: Leverage, reach: QuotedRange | None) -> None:
    """Records how far a leverage's quotes went. It changes no price, so it is no field."""
    object.__setattr__(leverage, "_reach", reach)


def events_of(leverage: Leverage) -> tuple[EventSpan, ...]:
    """The events that a fitted leverage holds."""
    return getattr(leverage, "_events", ())


def set_events(leverage: Leverage, events: Iterable[EventSpan]) -> None:
    """Records which rows hold events. It changes no price, so it is no field."""
    object.__setattr__(leverage, "_events", tuple(events))


def _axis(name: str, given: Any, allowed: Allowed) -> Array:
    name = f"the leverage's {name}"
    points = as_numbers(name, given)
    if points.ndim != 1 or not 1 <= len(points) <= MOST_EVENTS:
        raise InputError(f"{name} must be a list of 1 to {MOST_EVENTS} numbers")
    for point in points[allowed.excludes(points)]:
        raise InputError(allowed.complaint(f"one of {name}", point))
    for place in np.flatnonzero(np.diff(np.log(points)) <= 0):
        raise InputError(f"{name} must increase: {points[place + 1]:g} follows {points[place]:g}")
    return points


@dataclass(frozen=True, kw_only=True)
class HestonSLV(UserParameters):
    """The model dS = (r - q) S dt + L(t, S) sqrt(v) S dW, with Heston's variance v.

    It is taken wherever `HestonParameters` are. The spectral, montecarlo and fem engines price it,
    and their Greeks hold L fixed.

    Args:
        heston: The parameters of the variance. Arrays share the one leverage.
        leverage: The function L.

    Raises:
        InputError: If either is of another type.

    Example:
        >>> leverage = hr.Leverage(times=[1], spots=[70, 100, 130], values=[[1.3, 1, 0.9]])
        >>> model = hr.HestonSLV(heston=params, leverage=leverage)
        >>> put = hr.price(model, type="put", spot=100, strike=90, maturity=1, rate=0.03)
        >>> print(put.engine, f"{put.price:.1f}")
        spectral 3.5
    """

    heston: HestonParameters
    leverage: Leverage

    def __post_init__(self) -> None:
        for name, kind in (("heston", HestonParameters), ("leverage", Leverage)):
            if not isinstance(given := getattr(self, name), kind):
                raise InputError(f"{name} = {given!r:.60} is invalid: it must be a {kind.__name__}")

    def _unpacked(self) -> tuple[Law, Any]:
        return LeveragedLaw(self.leverage), unpack(self.heston)[1]


Parameters = HestonParameters | HestonSLV


def heston_of(parameters: Parameters) -> HestonParameters:
    return parameters.heston if isinstance(parameters, HestonSLV) else parameters


def aged_parameters(parameters: Parameters, years: float) -> Parameters:
    if not isinstance(parameters, HestonSLV):
        return parameters
    return replace(parameters, leverage=aged_leverage(parameters.leverage, years))


def aged_leverage(leverage: Leverage, years: float) -> Leverage:
    """The leverage as seen so many years later: each row keeps its dates."""
    if not years:
        return leverage
    times = np.array(leverage.times) - years
    first = min(int(times.searchsorted(SAME_TIME)), len(times) - 1)
    times = times[first:].clip(_TIMES.low, _TIMES.high)
    later = Leverage(times, leverage.spots, leverage.values[first:])
    reach = quoted_range_of(leverage)
    set_quoted_range(later, reach and reach._replace(last=reach.last - years))
    spans = events_of(leverage)
    set_events(later, (EventSpan(start - years, end - years, size) for start, end, size in spans))
    return later


@dataclass(frozen=True)
class LeveragedLaw(HestonLaw):
    name = "Heston with leverage"
    leverage: Leverage

    def aged(self, years: float) -> Self:
        return replace(self, leverage=aged_leverage(self.leverage, years))

    @cached_property
    def switches(self) -> Array:
        """The times at which the next row takes over."""
        return np.array(self.leverage.times[:-1])

    def rows_until(self, ends: Array) -> Indices:
        """The leverage's row in each period with these `ends`, which hold each switch."""
        return self.switches.searchsorted(ends - SAME_TIME)

    @cached_property
    def log_spots(self) -> Array:
        return np.log(self.leverage.spots)

    @cached_property
    def log_values(self) -> Array:
        return np.log(self.leverage.values)

    def typical_variance(self, parameters: Heston[Array]) -> Array:
        level = np.exp(np.median(self.log_values))
        return np.asarray(level**2 * super().typical_variance(parameters))


def leverage_at(dynamics: Dynamics, row: int) -> LeveragedLaw | None:
    law = dynamics.laws[dynamics.index[row] if len(dynamics.laws) > 1 else 0]
    return law if isinstance(law, LeveragedLaw) else None


def highest_leverage(dynamics: Dynamics) -> Array | None:
    """Each row's greatest L, and 0 for a row without. None if no row has any."""
    if not any(isinstance(law, LeveragedLaw) for law in dynamics.laws):
        return None
    highest = [
        np.exp(law.log_values.max()) if isinstance(law, LeveragedLaw) else 0.0
        for law in dynamics.laws
    ]
    return np.array(highest)[dynamics.law_index]
