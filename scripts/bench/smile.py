"""The time of risk under sticky strike, on one thread, beside that under the frozen model."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from common import EXAMPLES, QUOTES, Table, random_sets, taking_turns
from leverage import fit_of
from peers import TODAY, flat_curve

import heston_rb as hr
from heston_rb.finance.parameters import HESTON_NAMES

OPTIONS, UNDERLYINGS, SCENARIOS, BARRIERS, TURNS = 10_000, 100, 500, 20, 3
DAYS = np.array([9, 16, 30, 58, 93, 184, 275, 366, 548, 730])
DIVIDENDS = {(20 + 91 * quarter) / 365: 0.6 for quarter in range(8)}
RATE, PEER_PRICES = 0.04, 2000


def daily_moves(count: int) -> hr.Scenarios:
    """Fat-tailed moves of the spot, against which the vols move."""
    random = np.random.default_rng(1)
    spot = (0.012 * random.standard_t(4, count)).clip(-0.15, 0.15)
    return hr.Scenarios(
        spot=spot, vol_factor=np.exp(-4 * spot + random.normal(0, 0.04, count)), days=1
    )


def _options(spot: float, american_share: float) -> dict[str, Any]:
    random = np.random.default_rng(2)
    maturity = random.choice(DAYS, OPTIONS) / 365
    strike = spot * np.exp(0.3 * np.sqrt(maturity) * random.uniform(-2, 1.5, OPTIONS))
    exercise = np.where(random.random(OPTIONS) < american_share, "american", "european")
    return {
        "type": random.choice(["call", "put"], OPTIONS),
        "strike": strike,
        "maturity": maturity,
        "exercise": exercise,
    }


def _many_underlyings(**terms: Any) -> tuple[hr.Book, hr.HestonParameters]:
    whose, sets = np.arange(OPTIONS) % UNDERLYINGS, random_sets(UNDERLYINGS)
    columns = {name: np.array([getattr(p, name) for p in sets])[whose] for name in HESTON_NAMES}
    book = hr.Book(spot=100, rate=RATE, underlying=whose.astype(str), **_options(100, 0.5), **terms)
    return book, hr.HestonParameters(**columns)


def _quantlib_americans(_: Any) -> None:
    """American puts at a constant vol, by the fastest scheme of Andersen, Lake and Offengenden."""
    vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, ql.Actual365Fixed())
    spot = ql.SimpleQuote(100.0)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(spot),
        flat_curve(0.01),
        flat_curve(RATE),
        ql.BlackVolTermStructureHandle(vols),
    )
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100.0), ql.AmericanExercise(TODAY, TODAY + 184)
    )
    put.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme()))
    for price in np.linspace(90, 110, PEER_PRICES).tolist():
        spot.setValue(price)
        put.NPV()


def _revalued(book: hr.Book, parameters: Any, scenarios: Any, smile: Any, _: Any) -> None:
    book.revalue(parameters, scenarios=scenarios, smile=smile)


def _listed() -> Table:
    header = ["Book", "`sticky-strike`, s", "`sticky-moneyness`, s", "`model`, s", "QuantLib, s"]
    table, scenarios = Table("sticky-speed", header), daily_moves(SCENARIOS)
    books: dict[str, tuple[hr.Book, Any]] = {
        "100 underlyings, half American": _many_underlyings(dividend=0.01),
        "The same with cash dividends": _many_underlyings(cash_dividends=DIVIDENDS),
    }
    if QUOTES.is_dir():
        fit = fit_of("AAPL", "american", leverage=True)
        assert fit.market
        books["AAPL's leverage, all American"] = (
            hr.Book(market=fit, **_options(fit.market.spot, 1)),
            None,
        )
    for number, (name, (book, parameters)) in enumerate(books.items()):
        smiles = ["sticky-strike", "sticky-moneyness", *["model"] * (not number)]
        runs: dict[str, Any] = {
            smile: partial(_revalued, book, parameters, scenarios, smile) for smile in smiles
        }
        found = taking_turns(runs | ({} if number else {"peer": _quantlib_americans}), range(TURNS))
        times: list[Any] = [found[smile].seconds for smile in smiles]
        times += (
            ["", ""] if number else [found["peer"].seconds * OPTIONS / 2 * SCENARIOS / PEER_PRICES]
        )
        table.add(name, *times)
    return table


def barriers(fit: hr.Fit) -> hr.Book:
    """Calls and puts that are knocked out in the money, each with its own level and maturity."""
    assert fit.market
    random, spot, is_call = np.random.default_rng(0), fit.market.spot, np.arange(BARRIERS) % 2 == 0
    return hr.Book(
        market=fit,
        type=np.where(is_call, "call", "put"),
        strike=spot * random.uniform(0.9, 1.1, BARRIERS),
        maturity=random.uniform(0.1, 1.0, BARRIERS),
        upper=np.where(is_call, spot * random.uniform(1.15, 1.4, BARRIERS), np.inf),
        lower=np.where(is_call, 0.0, spot * random.uniform(0.6, 0.85, BARRIERS)),
    )


def _exotics() -> Table:
    jobs = {
        "Ladder": lambda book: book.revalue(smile="sticky-strike"),
        "Under `model`": lambda book: book.revalue(),
        "500 daily moves": lambda book: book.revalue(
            scenarios=daily_moves(SCENARIOS), smile="sticky-strike"
        ),
        "Greeks": lambda book: book.exposure(smile="sticky-strike"),
        "Vega by expiry": lambda book: book.vegas(),
        "By strike too": lambda book: book.vegas(by_strike=True),
    }
    fits = {
        "Synthetic, plain Heston": hr.calibrate(EXAMPLES / "quotes.csv"),
        "Synthetic, with leverage": hr.calibrate(EXAMPLES / "skewed.csv", leverage=True),
    }
    if QUOTES.is_dir():
        fits |= {
            f"{chain}, with leverage": fit_of(chain, leverage=True)
            for chain in ("AAPL", "SPX 2011", "SPX 2026")
        }
    table = Table("sticky-barriers", ["Fit", *jobs])
    for name, fit in fits.items():
        found = taking_turns(jobs, [barriers(fit)] * TURNS)
        table.add(name, *(timing.seconds for timing in found.values()))
    return table


def tables() -> Iterator[Table]:
    warnings.simplefilter("ignore")
    hr.set_threads(1)
    yield from (_listed(), _exotics())
    hr.set_threads(None)
