"""What the spot's tails mean for a sample of an option's payoffs."""

import math

from heston_rb.engines.equation.moments import log_moment, with_constant_leverage
from heston_rb.engines.montecarlo.option_terms import Shape
from heston_rb.engines.montecarlo.steps import Course
from heston_rb.finance.choices import OptionType
from heston_rb.finance.parameters import single_memory, single_total_variance

# The spot's tail is heavy if its fourth moment exceeds the square of its second by this factor.
_HEAVY = 30.0
_SLOPES = {OptionType.PUT: (-1.0, 0.0), OptionType.CALL: (0.0, 1.0), OptionType.ASSET: (0.0, 1.0)}


def _log_moment(course: Course, power: int) -> float:
    """Of the last spot. Far up, a leverage is constant."""
    leverage = math.exp(course.leverage.log_values[:, -1].max()) if course.leverage else 1.0
    heston = with_constant_leverage(course.heston, leverage)
    return log_moment(heston, course.timeline.maturity, power)


def _lacks_control(course: Course, shape: Shape) -> bool:
    """The mean of a geometric mean is known in plain Heston alone."""
    return shape.power is not None and not course.is_plain


def heavy_slope(course: Course, shape: Shape) -> float | None:
    """A sample would misjudge the slope of the control u in a heavy tail. There it is the one that
    leaves a bounded payoff, as parity does."""
    if _log_moment(course, 4) < 2 * _log_moment(course, 2) + math.log(_HEAVY):
        return None
    lives_on_top = not shape.barriers or math.isfinite(shape.barriers.upper) == shape.knocks_in
    grows = shape.type in (OptionType.CALL, OptionType.ASSET)
    return float(grows and lives_on_top and not _lacks_control(course, shape))


def slope_range(course: Course, shape: Shape) -> tuple[float, float]:
    slope = heavy_slope(course, shape)
    return _SLOPES.get(shape.type, (0.0, 0.0)) if slope is None else (slope, slope)


def has_infinite_variance(course: Course, shape: Shape) -> bool:
    """Whether no slope leaves a bounded payoff, and the spot has no second moment."""
    is_free = _lacks_control(course, shape) or (shape.barriers and shape.barriers.upper == math.inf)
    grows = shape.start is not None or (is_free and shape.type != OptionType.PUT)
    return bool(shape.is_linear and grows and _log_moment(course, 2) == math.inf)


def reach(course: Course) -> float:
    """About how far beyond a remote level a path goes that gets there, in the log-spot."""
    heston, horizon = course.heston, course.timeline.maturity
    deviation = math.sqrt(single_total_variance(heston, horizon))
    tail = heston.sigma * single_memory(heston.kappa, horizon) / 2
    return min(deviation + tail, 1.0) if deviation else 0.0
