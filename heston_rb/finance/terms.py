"""The table of terms. A term's name is its column in a book, its flag and its argument in Python.

To add a dated term, `declare` it with its `SchedulePart`. It is then read, checked, listed and
aged, and every engine refuses it until one lists it among its `features`.
"""

import math
import sys
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from heston_rb.finance.baskets import Basket
from heston_rb.finance.curves import ZeroRates
from heston_rb.finance.limits import ANY_NUMBER, MOST_EVENTS, NON_NEGATIVE, POSITIVE, YIELD, Allowed
from heston_rb.finance.notes import Note
from heston_rb.finance.parameters import HESTON_LIMITS
from heston_rb.finance.parts import SchedulePart
from heston_rb.finance.schedules import (
    Average,
    CashDividends,
    ExerciseTimes,
    MonitoringTimes,
    StartTime,
)


class Form(Enum):
    """How one contract's value of a term is written."""

    NUMBER = auto()  # 0.03, or in a cell 3%
    SHARE = auto()  # 0.02 or 2%
    AMOUNT = auto()  # a number that is never a percentage
    COUNT = auto()
    LEVEL = auto()  # a price, or a share such as 95%
    CHOICE = auto()  # a word of `CHOICE_TERMS`
    MEAN = auto()  # arithmetic or geometric
    BASKET = auto()  # worst, best or mean
    YES_NO = auto()
    TEXT = auto()
    PAYOFF = auto()
    DATE = auto()
    TIME = auto()  # years, a tenor or a date
    TIMES = auto()
    PAYMENTS = auto()  # pairs of a time and an amount
    CURVE = auto()  # pairs of a time and a rate
    LEVELS = auto()
    SHARES = auto()
    AMOUNTS = auto()
    NAMES = auto()
    POINTS = auto()  # a `Payoff`, or pairs of shares such as 0.8:1


DATED_LISTS = (Form.TIMES, Form.PAYMENTS, Form.CURVE)
NUMBER_LISTS = (Form.LEVELS, Form.SHARES, Form.AMOUNTS)
LIST_FORMS = (*DATED_LISTS, *NUMBER_LISTS, Form.NAMES, Form.POINTS)


class HelpGroup(Enum):
    """The heading of a flag in the help. `Book` takes the terms of the first two."""

    CONTRACT = "Contract (a flag fills a column that the book lacks)"
    PATHS = "Asians, forward starts, notes and baskets (likewise)"
    POSITION = "Position (likewise)"
    MODEL = "Heston parameters (likewise)"


@dataclass(frozen=True)
class BookTerm:
    """`help` is that of its flag, and `allowed` the range of a number.

    A term with a `part` is kept in the contract's `Schedule`, and that class checks it against the
    other terms, lists it and puts it into words. Any other term of a contract, but the
    `CLOCK_TERMS`, is a column of `Contracts`, which has the value `absent` where nothing is said.
    `default` is that in Python.
    """

    name: str
    form: Form
    help: str
    allowed: Allowed = ANY_NUMBER
    part: type[SchedulePart] | None = None
    absent: float | None = None
    default: Any = None
    group: HelpGroup = HelpGroup.CONTRACT

    @property
    def part_name(self) -> str:
        """Under which the `Schedule` keeps it."""
        return (self.part and self.part.name) or self.name


TERMS: dict[str, BookTerm] = {}


def declare(*terms: BookTerm) -> None:
    TERMS.update((term.name, term) for term in terms)


_LARGEST, _SMALLEST = sys.float_info.max, sys.float_info.min
_MATURITY = Allowed(0.0, 100.0, "from today to 100 years ahead")
_LOWER = Allowed(0.0, _LARGEST, "finite and at least 0, or empty")
_UPPER = Allowed(_SMALLEST, math.inf, "greater than 0, or empty")
_DATES = Allowed(0.0, MOST_EVENTS, f"a whole number from 1 to {MOST_EVENTS}")
_AUTOCALL = Allowed(_SMALLEST, math.inf, "greater than 0; inf is never reached")
_ANY_LEVEL = Allowed(0.0, math.inf, "at least 0; inf is never reached")
_COUPON = Allowed(0.0, 1.0, "a share of the notional for each observation (0.02 is 2%)")
_COUPON_RATE = Allowed(0.0, 1.0, "a share of the notional for a year (0.08 is 8%)")
_PREMIUM = Allowed(0.0, 3.0, "a share of the notional, up to 3 (0.09 is 9%)")
_BUFFER = Allowed(0.0, 1.0, "a share of the strike (0.2 is 20%)")
_GEARING = Allowed(_SMALLEST, 20.0, "a factor above 0 and up to 20, such as 1.25")
_PARTICIPATION = Allowed(0.0, 20.0, "a factor up to 20 (1.5 is 150%)")
_CAP = Allowed(0.0, 10.0, "the greatest gain as a share of the notional (0.45 is 45%)")
_SPREAD = Allowed(-0.1, 0.3, "in [-0.1, 0.3] (0.012 is 120 basis points)")
_DELAY = Allowed(0.0, 366.0, "calendar days, up to 366")
_MISSED = Allowed(0.0, MOST_EVENTS, f"a whole number from 0 to {MOST_EVENTS}")
_FINITE = Allowed(-_LARGEST, _LARGEST, "finite")
_TYPES = "call, put, digital-call, digital-put, autocallable, stock or future."
_CURVE = (
    "Zero rates, as in '0.5:0.04 1:0.038'; or a file of those, of discount factors, or from the US "
    "Treasury or FRED."
)
_CASH = "Times and amounts, as in '0.2:0.8 0.7:0.8', or a file of two columns."
_MONITORING = "When barriers count: '0.25 0.5', or daily, monthly, 'at maturity' and so on."
_START = "When a forward start's strike is fixed, as a share of the spot."

_term = partial(BookTerm, group=HelpGroup.CONTRACT)
_of_asian = partial(BookTerm, part=Average, group=HelpGroup.PATHS)
_of_note = partial(BookTerm, part=Note, group=HelpGroup.PATHS)
_of_basket = partial(BookTerm, part=Basket, group=HelpGroup.PATHS)
_of_position = partial(BookTerm, group=HelpGroup.POSITION)


def _of_model(name: str, text: str) -> BookTerm:
    return BookTerm(name, Form.NUMBER, text, HESTON_LIMITS[name], group=HelpGroup.MODEL)


declare(
    _term("type", Form.CHOICE, _TYPES),
    _term("spot", Form.AMOUNT, "The price of the underlying.", POSITIVE),
    _term("strike", Form.LEVEL, "In currency, or a share of the spot such as 95%.", POSITIVE),
    _term(
        "maturity",
        Form.TIME,
        "Years, a tenor such as 3M or 6h, or a date, perhaps with a time.",
        _MATURITY,
    ),
    _term("rate", Form.NUMBER, "The interest rate, continuous; 0.03 is 3%.", YIELD),
    _term(
        "dividend", Form.NUMBER, "A continuous yield; 0 by default.", YIELD, absent=0.0, default=0.0
    ),
    _term("payoff", Form.PAYOFF, "A file of spot,value points."),
    _term("exercise", Form.CHOICE, "european, american or bermudan.", default="european"),
    _term("dates", Form.COUNT, "The number of equally spaced Bermudan dates.", _DATES, absent=0.0),
    _term(
        "lower",
        Form.LEVEL,
        "A barrier below the spot, or a note's knock-in level.",
        _LOWER,
        absent=0.0,
    ),
    _term("upper", Form.LEVEL, "A barrier above the spot.", _UPPER, absent=math.inf),
    _term("knock", Form.CHOICE, "out or in.", default="out"),
    _term("rebate", Form.AMOUNT, "Paid if knocked out, or never in.", NON_NEGATIVE, absent=0.0),
    _term("cash_dividends", Form.PAYMENTS, _CASH, part=CashDividends),
    _term("rate_curve", Form.CURVE, _CURVE, part=ZeroRates),
    _term(
        "dividend_curve",
        Form.CURVE,
        "Dividend yields, in the forms of --rate-curve.",
        part=ZeroRates,
    ),
    _term("monitoring_times", Form.TIMES, _MONITORING, part=MonitoringTimes),
    _term("exercise_times", Form.TIMES, "A Bermudan's own dates: '0.3 0.6 1'.", part=ExerciseTimes),
    _of_asian("average", Form.MEAN, "An Asian's mean: arithmetic or geometric."),
    _of_asian("fixing_times", Form.TIMES, "When an Asian fixes, with the past times too."),
    _of_asian("past_average", Form.AMOUNT, "The mean of an Asian's past fixings.", POSITIVE),
    _term("start_time", Form.TIME, _START, part=StartTime, group=HelpGroup.PATHS),
    _of_note(
        "observation_times",
        Form.TIMES,
        "A note's dates, ending at its maturity; or quarterly, monthly and so on.",
    ),
    _of_note(
        "autocall_level",
        Form.LEVEL,
        "From here on a note is called: a price, or a share of the strike such as 100%.",
        _AUTOCALL,
    ),
    _of_note(
        "autocall_levels",
        Form.LEVELS,
        "An autocall level for each date: '100% 95% inf'.",
        _AUTOCALL,
    ),
    _of_note("first_call", Form.TIME, "No observation before this time calls the note."),
    _of_note("call_premiums", Form.SHARES, "What a call adds on each date: '9% 18%'.", _PREMIUM),
    _of_note("issuer_call", Form.YES_NO, "true (or no value) if the issuer may call the note."),
    _of_note("coupon", Form.SHARE, "What one observation pays; 0.02 is 2%.", _COUPON),
    _of_note("coupons", Form.SHARES, "A coupon for each date.", _COUPON),
    _of_note("coupon_rate", Form.SHARE, "The coupon for a whole year.", _COUPON_RATE),
    _of_note("coupon_level", Form.LEVEL, "From this level on the coupon is paid.", NON_NEGATIVE),
    _of_note("coupon_levels", Form.LEVELS, "A coupon level for each date.", _ANY_LEVEL),
    _of_note("memory", Form.YES_NO, "true (or no value) if missed coupons are paid later."),
    _of_note("buffer", Form.SHARE, "In place of a knock-in: the fall that is spared.", _BUFFER),
    _of_note(
        "gearing", Form.SHARE, "Multiplies the loss beyond the buffer; 1 by default.", _GEARING
    ),
    _of_note("participation", Form.SHARE, "Multiplies a rise above the strike.", _PARTICIPATION),
    _of_note("cap", Form.SHARE, "The greatest gain by participation; 0.45 is 45%.", _CAP),
    _of_note(
        "redemption",
        Form.POINTS,
        "What is repaid, as points in shares of the strike: '0:0 0.8:1 1:1'; or their file.",
    ),
    _of_note("funding_spread", Form.SHARE, "Is added to the rate that discounts.", _SPREAD),
    _of_note("payment_delay", Form.COUNT, "Calendar days from observation to payment.", _DELAY),
    _of_note("knocked_in", Form.YES_NO, "true or false, for a running note."),
    _of_note("missed_coupons", Form.COUNT, "How many, since the last one paid.", _MISSED),
    _of_basket("underlyings", Form.NAMES, "A basket's names, each with its fit: 'AAA BBB CCC'."),
    _of_basket("basket", Form.BASKET, "worst, best or mean, of their spots over initial levels."),
    _of_basket(
        "initial_levels",
        Form.AMOUNTS,
        "A price for each underlying of a basket; today's spots by default.",
        POSITIVE,
    ),
    _of_basket("basket_weights", Form.SHARES, "The weights in a mean; equal by default.", POSITIVE),
    _term("date", Form.DATE, "The valuation date: 2026-03-13, or with a time '2026-03-13 10:00'."),
    _term(
        "start_date", Form.TIME, "Schedules such as quarterly count from here; today by default."
    ),
    _term("calendar", Form.TEXT, "The exchanges to whose trading days schedules roll: 'NYSE LSE'."),
    _of_model("v0", "Today's variance; 0.04 is a vol of 20%."),
    _of_model("kappa", "The speed of mean reversion."),
    _of_model("theta", "The long-run variance."),
    _of_model("sigma", "The vol of the variance."),
    _of_model("rho", "The correlation of the variance with the spot."),
    _of_position("underlying", Form.TEXT, "Its name, which chooses the fit."),
    _of_position("quantity", Form.AMOUNT, "Contracts held; negative if short.", _FINITE),
    _of_position("multiplier", Form.AMOUNT, "Units of the underlying in one option.", POSITIVE),
)

# The value of each optional column of `Contracts` where nothing is said about it.
ABSENT = {name: term.absent for name, term in TERMS.items() if term.absent is not None}
# These place a contract's other terms in time.
CLOCK_TERMS = ("date", "start_date", "calendar")
AVERAGE_TERMS = tuple(name for name, term in TERMS.items() if term.part is Average)
NOTE_TERMS = tuple(name for name, term in TERMS.items() if term.part is Note)
BASKET_TERMS = tuple(name for name, term in TERMS.items() if term.part is Basket)
PATH_TERMS = tuple(name for name, term in TERMS.items() if term.group is HelpGroup.PATHS)


def contract_terms() -> list[BookTerm]:
    """The terms that `Book` takes as arguments."""
    return [term for term in TERMS.values() if term.group in (HelpGroup.CONTRACT, HelpGroup.PATHS)]


def scheduled_terms(*forms: Form) -> list[str]:
    """The names of the terms that a `Schedule` keeps: those of these forms, or else all."""
    return [name for name, term in TERMS.items() if term.part and (not forms or term.form in forms)]


def require_allowed(name: str, value: ArrayLike) -> None:
    """Raise `InputError` unless all these numbers are in the range of the term `name`."""
    TERMS[name].allowed.require(name, value)
