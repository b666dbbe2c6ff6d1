"""The options by which price and risk read a book, and the reading itself."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Context, Option

from heston_rb.cli import options
from heston_rb.cli.console import say
from heston_rb.files.books.flags import FLAG_NAMES
from heston_rb.files.books.reader import BookFile
from heston_rb.finance.path_terms import NOTE_ANSWERS, answer_of
from heston_rb.pricing.book import Book
from heston_rb.pricing.book_files import read_book_and_file

Command = TypeVar("Command", bound=Callable[..., None])
_CONTRACT = "Contract (a flag fills a column that the book lacks)"
_PATHS = "Asians, forward starts and autocallables (likewise)"
_MODEL = "Heston parameters (likewise)"

BookPath = Annotated[
    str | None, Argument(help="A CSV, JSON, Parquet or xlsx book; - for standard input.")
]
Tolerance = Annotated[
    float | None,
    Option(help="The error to aim for, as a share of the strike. The default is 1e-4."),
]
Output = Annotated[
    Path | None, Option("--output", "-o", help="A .csv, .json, .parquet or .xlsx file.")
]


def _term(text: str, panel: str = _CONTRACT) -> Any:
    return options.in_panel(panel, text, show_default=False)


def _book_options(
    parameters: Annotated[Path | None, Option(help="A fit that supplies the model.")] = None,
    market: Annotated[
        list[str] | None,
        Option(
            metavar="FIT",
            help="A fit that supplies those, and its spot, date, curves and dividends, to the rows "
            "of its underlying. Repeatable; also a folder of fits, or NAME=FIT.",
        ),
    ] = None,
    payoff: Annotated[str | None, Option(help="A file of spot,value points.")] = None,
    type: Annotated[
        str | None, _term("call, put, digital-call, digital-put, autocallable, stock or future.")
    ] = None,
    spot: Annotated[float | None, _term("The price of the underlying.")] = None,
    strike: Annotated[str | None, _term("In currency, or a share of the spot such as 95%.")] = None,
    maturity: Annotated[str | None, _term("Years, a tenor such as 3M, or a date.")] = None,
    date: Annotated[str | None, _term("The valuation date, as YYYY-MM-DD.")] = None,
    rate: Annotated[float | None, _term("Continuous; 0.03 is 3%.")] = None,
    dividend: Annotated[float | None, _term("Continuous yield; the default is 0.")] = None,
    rate_curve: Annotated[str | None, _term(options.RATE_CURVE)] = None,
    dividend_curve: Annotated[str | None, _term(options.DIVIDEND_CURVE)] = None,
    cash_dividends: Annotated[str | None, _term(options.CASH_DIVIDENDS)] = None,
    exercise: Annotated[str | None, _term("european, american or bermudan.")] = None,
    dates: Annotated[int | None, _term("The number of equally spaced Bermudan dates.")] = None,
    exercise_times: Annotated[
        str | None, _term("A Bermudan's own dates, as in '0.3 0.6 1'.")
    ] = None,
    lower: Annotated[str | None, _term("A barrier below the spot, or a note's knock-in.")] = None,
    upper: Annotated[str | None, _term("A barrier above the spot.")] = None,
    knock: Annotated[str | None, _term("out or in.")] = None,
    rebate: Annotated[float | None, _term("Paid at a knock-out, or if never knocked in.")] = None,
    monitoring_times: Annotated[
        str | None, _term("When the barriers count, as in '0.25 0.5'.")
    ] = None,
    average: Annotated[str | None, _term("arithmetic or geometric.", _PATHS)] = None,
    fixing_times: Annotated[str | None, _term("Those of the mean, past ones too.", _PATHS)] = None,
    past_average: Annotated[float | None, _term("The mean of the past ones.", _PATHS)] = None,
    start_time: Annotated[
        str | None, _term("When a forward start's strike is fixed, as a share of the spot.", _PATHS)
    ] = None,
    observation_times: Annotated[
        str | None, _term("A note's; the last is its maturity.", _PATHS)
    ] = None,
    autocall_level: Annotated[
        str | None, _term("A price, or a share of the strike such as 100%.", _PATHS)
    ] = None,
    coupon: Annotated[str | None, _term("For each observation; 0.02 is 2%.", _PATHS)] = None,
    coupon_level: Annotated[str | None, _term("From here on it is paid.", _PATHS)] = None,
    memory: Annotated[
        str | None, _term("true (or no value) if missed coupons are paid later.", _PATHS)
    ] = None,
    knocked_in: Annotated[str | None, _term("true or false, for a running note.", _PATHS)] = None,
    missed_coupons: Annotated[int | None, _term("Since the last one paid.", _PATHS)] = None,
    underlying: Annotated[str | None, _term("Its name, which chooses the fit.")] = None,
    quantity: Annotated[float | None, _term("Contracts held; negative if short.")] = None,
    multiplier: Annotated[float | None, _term("Units of the underlying in one option.")] = None,
    v0: Annotated[float | None, _term("Today's variance; 0.04 is a vol of 20%.", _MODEL)] = None,
    kappa: Annotated[float | None, _term("The speed of mean reversion.", _MODEL)] = None,
    theta: Annotated[float | None, _term("The long-run variance.", _MODEL)] = None,
    sigma: Annotated[float | None, _term("The vol of the variance.", _MODEL)] = None,
    rho: Annotated[float | None, _term("Its correlation with the spot.", _MODEL)] = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    maturity_unit: options.MaturityUnit = None,
) -> None:
    """Only its signature counts."""


def reads_a_book(command: Command) -> Command:
    """Puts those options in place of the command's `**_`. `read` takes them from the context."""
    own = inspect.signature(command)
    kept = [p for p in own.parameters.values() if p.kind != p.VAR_KEYWORD]
    added = inspect.signature(_book_options).parameters.values()
    command.__signature__ = own.replace(parameters=[*kept, *added])  # type: ignore[attr-defined]
    command.__annotations__ |= _book_options.__annotations__
    return command


def with_answers(arguments: Sequence[str]) -> list[str]:
    """A bare --memory means --memory true. typer has no options whose value may be left out."""
    bare = {f"--{name.replace('_', '-')}" for name in NOTE_ANSWERS}
    words = list(arguments)
    for place, following in enumerate([*words[1:], ""][: len(words)]):
        has_value = following.isalpha() or answer_of(following) is not None
        if words[place] in bare and not has_value:
            words[place] += "=true"
    return words


def read(context: Context) -> tuple[Book, BookFile]:
    given = context.params
    return read_book_and_file(
        given["book"],
        {name: given[name] for name in FLAG_NAMES},
        given["market"] or None,
        given["parameters"] and Path(given["parameters"]),
        options.read_options(context),
        needs_parameters=True,
    )


def remark(notes: list[str], warnings: list[str]) -> None:
    for kind, texts in (("note", notes), ("warning", warnings)):
        for text in dict.fromkeys(texts):
            say(f"{kind}: {text}")
