"""Finds the expiries whose forward or rate is at odds with those of the others."""

import numpy as np

from heston_rb.base.arrays import Array, Mask

# Fewer points cannot outvote one.
LEAST_EXPIRIES = 4
# A forward may be this far from the others' line, in the logarithm, plus this much for each year
# from their middle. Stale prices put it 10% off, and a wrong yield of 2% is still allowed.
_FORWARD_GAP, _FORWARD_GAP_PER_YEAR = 0.02, 0.05
# The others agree if they are within this share of what is allowed.
_AGREEMENT = 0.25
# A dividend may lower all later forwards by up to this share.
_LARGEST_DIVIDEND = 0.12
# A rate may be this far from its neighbours', plus this much for each year to the nearest. The
# steepest curves of 2022 rose by less.
_RATE_GAP, _RATE_GAP_PER_YEAR = 0.01, 0.005


def stray_forwards(times: Array, discounted: Array, doubts: Array) -> Mask:
    """Which of these `discounted` forwards lie off the line on which all others lie.

    The times increase. `doubts` are the shares by which the spreads let each forward move.
    """
    if len(times) < LEAST_EXPIRIES:
        return np.zeros(len(times), dtype=bool)
    logs = np.log(discounted)
    # Siegel's repeated median: one point in four does not move it.
    with np.errstate(invalid="ignore"):
        slopes = (logs - logs[:, None]) / (times - times[:, None])
    levels = logs - np.median(np.nanmedian(slopes, axis=1)) * times
    gaps = levels - np.median(levels)
    allowed = _FORWARD_GAP + _FORWARD_GAP_PER_YEAR * np.abs(times - np.median(times))
    is_stray = np.abs(gaps) > allowed + doubts
    others_agree = (np.abs(gaps) <= _AGREEMENT * allowed + doubts)[~is_stray].all()
    if not others_agree or 3 * is_stray.sum() > len(times):
        return np.zeros(len(times), dtype=bool)

    is_last = np.logical_and.accumulate(is_stray[::-1])[::-1]
    is_first = np.logical_and.accumulate(is_stray)
    may_be_a_dividend = (is_last & (gaps < 0)) | (is_first & (gaps > 0))
    return np.asarray(is_stray & ~(may_be_a_dividend & (np.abs(gaps) < _LARGEST_DIVIDEND)))


def stray_rate(times: Array, rates: Array) -> int | None:
    """The place of the rate that is farthest from its neighbours, if those agree and it is far."""
    if len(times) < 3 or np.ptp(rates) < _RATE_GAP:
        return None
    worst, largest = None, 1.0
    for place in range(len(times)):
        other_times, others = np.delete(times, place), np.delete(rates, place)
        distances = np.abs(other_times - times[place])
        gap = abs(rates[place] - np.interp(times[place], other_times, others))
        scatter = np.ptp(others[np.argsort(distances)[:3]])
        excess = gap / max(_RATE_GAP + _RATE_GAP_PER_YEAR * distances.min(), 2 * scatter)
        if excess > largest:
            worst, largest = place, excess
    return worst
