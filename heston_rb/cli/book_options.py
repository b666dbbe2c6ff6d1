"""The options by which price and risk read a book, and the reading itself."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Context, Option

from heston_rb.cli import options
from heston_rb.cli.console import say
from heston_rb.files.books.reader import BookFile
from heston_rb.finance.parsing import answer_of
from heston_rb.finance.terms import TERMS, BookTerm, Form, scheduled_terms
from heston_rb.pricing.book import Book
from heston_rb.pricing.book_files import read_book_and_file

Command = TypeVar("Command", bound=Callable[..., None])

# Any other flag is text, which its term's own reader takes apart.
_FLAG_TYPES: dict[Form, Any] = {Form.NUMBER: float, Form.AMOUNT: float, Form.COUNT: int}
BookPath = Annotated[
    str | None, Argument(help="A CSV, JSON, Parquet or xlsx book; - for standard input.")
]
Tolerance = Annotated[
    float | None,
    Option(help="The error to aim for, as a share of the strike: 1e-4, or 5e-4 for a basket."),
]
Output = Annotated[
    Path | None, Option("--output", "-o", help="A .csv, .json, .parquet or .xlsx file.")
]


def _book_options(
    parameters: Annotated[Path | None, Option(help="A fit that supplies the parameters.")] = None,
    market: Annotated[
        list[str] | None,
        Option(
            metavar="FIT",
            help="A fit that supplies the parameters, spot, date, curves and dividends to the rows "
            "of its underlying. Repeatable; also a folder of fits, or NAME=FIT.",
        ),
    ] = None,
    correlation: Annotated[
        list[str] | None,
        Option(
            metavar="NUMBER|FILE",
            help="Of a basket's underlyings: one number, a file with a named matrix, or files of "
            "closing prices to estimate it from.",
        ),
    ] = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    maturity_unit: options.MaturityUnit = None,
) -> None:
    """Holds, in its signature, the options of a book that are no terms."""


def _flag(term: BookTerm) -> inspect.Parameter:
    kind = _FLAG_TYPES.get(term.form, str) | None
    option = options.in_panel(term.group.value, term.help, show_default=False)
    by_place_or_name = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Parameter(
        term.name, by_place_or_name, default=None, annotation=Annotated[kind, option]
    )


def reads_a_book(command: Command) -> Command:
    """Puts a book's options in place of the command's `**_`. `read` finds them in the context."""
    own = inspect.signature(command)
    kept = [p for p in own.parameters.values() if p.kind != p.VAR_KEYWORD]
    parameters, market, correlation, *reading = inspect.signature(_book_options).parameters.values()
    added = [parameters, market, correlation, *map(_flag, TERMS.values()), *reading]
    command.__signature__ = own.replace(parameters=[*kept, *added])  # type: ignore[attr-defined]
    command.__annotations__ |= {flag.name: flag.annotation for flag in added}
    return command


def with_answers(arguments: Sequence[str]) -> list[str]:
    """A bare --memory means --memory true. typer has no options whose value may be left out."""
    bare = {f"--{name.replace('_', '-')}" for name in scheduled_terms(Form.YES_NO)}
    words = list(arguments)
    for place, following in enumerate([*words[1:], ""][: len(words)]):
        has_value = following.isalpha() or answer_of(following) is not None
        if words[place] in bare and not has_value:
            words[place] += "=true"
    return words


def read(context: Context, more_flags: dict[str, Any] | None = None) -> tuple[Book, BookFile]:
    given = context.params | (more_flags or {})
    flags, fits = {name: given[name] for name in TERMS}, given["market"] or None
    parameters = given["parameters"] and Path(given["parameters"])
    reading = options.read_options(context)
    return read_book_and_file(
        given["book"],
        flags,
        fits,
        parameters,
        reading,
        needs_parameters=True,
        at_marks=given.get("marks", False),
        correlation=given["correlation"] or None,
    )


def remark(notes: list[str], warnings: list[str]) -> None:
    for kind, texts in (("note", notes), ("warning", warnings)):
        for text in dict.fromkeys(texts):
            say(f"{kind}: {text}")
