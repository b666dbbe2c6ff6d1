"""P&Ls and vegas under a sticky smile, against Black's formula and QuantLib."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import QuantLib as ql
from common import QUOTES, Table, random_sets
from leverage import fit_of
from peers import TODAY, flat_curve

import heston_rb as hr
from heston_rb.base.arrays import Array
from heston_rb.finance.smiles import Smile
from heston_rb.finance.valuation import GREEK_ESTIMATES, MAIN_GREEKS

SEED, OPTIONS, SCENARIOS, JUDGED = 2027, 40, 300, 4
SMILES: tuple[Smile, ...] = ("sticky-strike", "sticky-moneyness")
# QuantLib's steps and nodes. Two grids extrapolate its error in time away.
GRID = 600
KINDS: dict[str, dict[str, Any]] = {
    "European": {},
    "American": {"exercise": "american"},
    "American, dividends": {
        "exercise": "american",
        "cash_dividends": {30 / 365: 1.2, 212 / 365: 1.2},
    },
}
CHAINS = ("SPX 2011", "SPX 2026", "AAPL", "TSLA", "DAX")
PUTS, NEVER_REACHED = 8, 1e-3
SPOT_SHOCKS, VOL_SHOCKS = (-0.15, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.15), (-0.05, 0.05, 0.15)


def black_scholes(terms: dict[str, Any], spot: float, vol: float, days_later: int = 0) -> float:
    """QuantLib's price of a call or a put at a constant vol."""
    ql.Settings.instance().evaluationDate = TODAY
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    )
    curves = flat_curve(terms["dividend"]), flat_curve(terms["rate"])
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vols)
    expiry = TODAY + round(365 * terms["maturity"]) - days_later
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, terms["type"].title()), terms["strike"])
    if "exercise" not in terms:
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(expiry))
        option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
        return float(option.NPV())
    option, prices = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, expiry)), []
    cash = terms.get("cash_dividends", {}).items()
    dated = [(TODAY + round(365 * time) - days_later, amount) for time, amount in cash]
    drops = [ql.FixedDividend(amount, day) for day, amount in dated if TODAY < day <= expiry]
    for size in (GRID, 2 * GRID):
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, drops, size, size))
        prices.append(option.NPV())
    return float(2 * prices[1] - prices[0])


def _listed_errors(
    extra: dict[str, Any], random: np.random.Generator
) -> Iterator[tuple[float, float]]:
    """The errors and estimates of P&Ls under sticky strike, in units of the strike."""
    for parameters in random_sets(OPTIONS, seed=SEED):
        maturity = round(np.exp(random.uniform(np.log(14), np.log(730)))) / 365
        strike = 100 * np.exp(random.uniform(-1.5, 1.5) * np.sqrt(parameters.v0 * maturity))
        terms = {
            "type": str(random.choice(["call", "put"])),
            "strike": strike,
            "maturity": maturity,
        }
        terms |= {"rate": random.uniform(0, 0.06), "dividend": random.uniform(0, 0.03), **extra}
        book = hr.Book(spot=100, **terms)
        how: dict[str, Any] = {"tolerance": 2e-6} if extra else {"engine": "fourier"}
        vol = np.asarray(book.price(parameters, implied_vol=True, **how).implied_vol).item()
        # An option that is exercised has no vol of its own to judge by.
        if np.isnan(vol):
            continue
        moves, factors = random.uniform(-0.2, 0.2, SCENARIOS), random.uniform(0.7, 1.8, SCENARIOS)
        scenarios = hr.Scenarios(spot=moves, vol_factor=factors, days=1)
        risk = book.revalue(parameters, scenarios=scenarios, smile="sticky-strike")
        today = black_scholes(terms, 100.0, vol)
        for k in range(JUDGED):
            pnl = black_scholes(terms, 100 * (1 + moves[k]), vol * factors[k], 1) - today
            yield abs(risk.pnl[k, 0] - pnl) / strike, risk.error_estimate[k, 0] / strike


def _listed() -> Table:
    table = Table(
        "sticky-listed", ["Contract", "P&Ls", "Covered", "rms error", "Worst", "Median estimate"]
    )
    for name, extra in KINDS.items():
        errors, estimates = np.array(list(_listed_errors(extra, np.random.default_rng(SEED)))).T
        covered, rms = f"{np.mean(errors <= estimates):.1%}", np.sqrt(np.mean(errors**2))
        table.add(name, len(errors), covered, rms, errors.max(), np.median(estimates))
    return table


def _vegas(book: hr.Book, by_strike: bool) -> dict[tuple[float, float], float]:
    found = book.vegas(by_strike=by_strike)
    strikes = found.get("strike", 0 * found["days"])
    return dict(zip(zip(found["days"], strikes, strict=True), found["vega"], strict=True))


def _vega_error(barrier: hr.Book, put: hr.Book, by_strike: bool) -> float:
    """The largest gap in any bucket, as a share of the put's vega."""
    found, wanted = _vegas(barrier, by_strike), _vegas(put, by_strike)
    return max(abs(found[key] - wanted.get(key, 0.0)) for key in found) / sum(wanted.values())


def _greeks_covered(barrier: hr.Book, put: hr.Book, smile: Smile) -> list[bool]:
    found, wanted = barrier.exposure(smile=smile), put.exposure(smile=smile)
    return [
        abs(found[name] - wanted[name]).item() <= (found[error] + wanted[error]).item()
        for name, error in zip(MAIN_GREEKS, GREEK_ESTIMATES, strict=True)
    ]


def _barriers(fit: hr.Fit, random: np.random.Generator) -> list[Any]:
    """Puts behind a barrier that is never reached, each alone, against the same puts without it."""
    assert fit.market
    spot, shares, is_covered, vega_errors = fit.market.spot, list[Array](), list[Any](), []
    greeks_covered = []
    moves = np.append(SPOT_SHOCKS, np.zeros(len(VOL_SHOCKS)))
    scenarios = hr.Scenarios(spot=moves, vol=np.append(np.zeros(len(SPOT_SHOCKS)), VOL_SHOCKS))
    for _ in range(PUTS):
        maturity = np.exp(random.uniform(np.log(1 / 12), np.log(1.5)))
        strike = spot * np.exp(0.2 * maturity**0.5 * random.uniform(-1.5, 0.7))
        terms: dict[str, Any] = {
            "market": fit,
            "type": "put",
            "strike": strike,
            "maturity": maturity,
        }
        put, barrier = hr.Book(**terms), hr.Book(**terms, upper=spot / NEVER_REACHED)
        for smile in SMILES:
            wanted, found = (
                book.revalue(scenarios=scenarios, smile=smile) for book in (put, barrier)
            )
            errors = np.abs(found.pnl - wanted.pnl)
            shares.append(errors / np.abs(wanted.pnl))
            is_covered.append(errors <= found.error_estimate + wanted.error_estimate)
            greeks_covered += _greeks_covered(barrier, put, smile)
        vega_errors.append([_vega_error(barrier, put, by_strike) for by_strike in (False, True)])
    sizes = np.median(shares), np.max(shares), *np.max(vega_errors, axis=0)
    covered = [f"{np.mean(own):.1%}" for own in (is_covered, greeks_covered)]
    return [np.size(shares), covered[0], *(f"{size:.2%}" for size in sizes), covered[1]]


def _exotics() -> Table:
    header = [
        "Fit",
        "P&Ls",
        "Covered",
        "Median error",
        "Worst",
        "Vega by expiry: worst",
        "By strike",
        "Greeks covered",
    ]
    table, random = Table("sticky-exotics", header), np.random.default_rng(SEED)
    for chain in CHAINS:
        table.add(chain, *_barriers(fit_of(chain, leverage=True), random))
    table.add(f"{CHAINS[0]}, plain Heston", *_barriers(fit_of(CHAINS[0]), random))
    return table


def tables() -> Iterator[Table]:
    warnings.simplefilter("ignore")
    yield _listed()
    if QUOTES.is_dir():
        yield _exotics()
