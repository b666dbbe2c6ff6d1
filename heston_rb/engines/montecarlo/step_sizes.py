"""How long a step may be. scripts/bench/paths_accuracy.py measures the bias that this leaves."""

from heston_rb.engines.montecarlo.steps import Course

# A step is at most this many years, this share of the whole, and these multiples of the times
# 1 / kappa and 1 / sigma in which the variance reverts and the correlation acts.
_MOST_YEARS, _MOST_SHARE, _REVERSION, _VOL_OF_VOL = 0.5, 0.25, 0.7, 0.3
# No model asks for more steps than this at first.
_MOST_STEPS = 1024
# A leverage and a continuous barrier have a bias of first order. The first steps are shorter by
# this factor, or that bias could cancel with the variance's in the change that measures both.
_FIRST_ORDER = 4.0
# A user's paths are not refined, so their steps are shorter by this factor; and under a leverage,
# whose value at the start of a step stands for all of it, at most these years and this share.
_SHORTER, _LEVERAGED_YEARS, _LEVERAGED_SHARE = 8.0, 1 / 250, 1 / 200


def _usual_step(course: Course) -> float:
    heston, horizon = course.heston, course.timeline.maturity
    speed = max(heston.kappa / _REVERSION, heston.sigma / _VOL_OF_VOL, 1 / _MOST_YEARS)
    return max(min(1 / speed, _MOST_SHARE * horizon), horizon / _MOST_STEPS)


def coarsest_step(course: Course, is_first_order: bool) -> float:
    """That of a price's first coarse walk. Halving it must shorten some step."""
    step = _usual_step(course) / (_FIRST_ORDER if is_first_order else 1)
    return min(step, float(course.timeline.lengths.max()))


def step_for_paths(course: Course) -> float:
    step = _usual_step(course) / _SHORTER
    if course.leverage:
        return min(step, _LEVERAGED_YEARS, _LEVERAGED_SHARE * course.timeline.maturity)
    return step
