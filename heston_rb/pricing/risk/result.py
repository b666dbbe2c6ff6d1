"""What `Book.revalue` gives back."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.errors import InputError
from heston_rb.base.files import PathLike
from heston_rb.base.screen import html_summary, wrapped
from heston_rb.base.text import counted, listed
from heston_rb.files.history import require_count
from heston_rb.files.writers import as_table
from heston_rb.finance.categorical import Categorical
from heston_rb.finance.results import as_frame
from heston_rb.finance.scenarios import is_ladder, shocks_of
from heston_rb.pricing.risk import measures, tables
from heston_rb.pricing.risk.attribution import Attribution
from heston_rb.pricing.risk.explained import EXPLAINED, by_greeks
from heston_rb.pricing.risk.exposure import by_underlying
from heston_rb.pricing.risk.frozen_gap import compared_scenarios, warnings_of_gap
from heston_rb.pricing.risk.pricer import Values
from heston_rb.pricing.risk.revaluation import Revaluation
from heston_rb.pricing.risk.sums import Source, Total, add_up
from heston_rb.pricing.risk.tables import for_reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of more scenarios than these, a summary shows only the worst.
_MOST_SHOWN, _WORST_SHOWN = 10, 5
# A table of up to this many P&Ls is kept without being asked for.
_SMALL_TABLE = 1_000_000


class Risk:
    """A book's P&L in each scenario, as `Book.revalue` returns it. A profit is positive.

    Amounts are times quantity and multiplier. The tables have the shape (scenario, row). Above a
    million entries they are computed again on first use, so that totals alone need little memory.

    Attributes:
        scenarios: Their names.
        smile: The convention for what a scenario does to the implied vols.
        pnl: The table of P&Ls. NaN where a price is missing.
        error_estimate: For each P&L, the estimates of its two prices and of any interpolation.
        error_bound: Where a certified model gave both prices, the sum of their bounds; else NaN.
        engine: The engine whose solves gave each scenario's price: "black" for a call or a put at
            its implied vol.
        message: For each row, why it lacks a P&L; else "".
        skipped: The rows that the totals leave out, with errors="skip".
        currencies: Those of the rows; "" stands for none. They are never added.
        notes: What had to be assumed. Those that cast doubt on a P&L are also issued as warnings.

    Example:
        >>> book = hr.Book(type="put", spot=100, strike=[90, 100], maturity=1, rate=0.03)
        >>> risk = book.revalue(params, scenarios=hr.Scenarios(spot=[-0.1, 0, 0.1]))
        >>> risk.pnl.round(1)
        array([[ 2.3,  4.3],
               [ 0. ,  0. ],
               [-1.2, -2.3]])
    """

    def __init__(
        self,
        source: Source,
        notes: list[str],
        progress: Callable[[int], None] | None = None,
        keeps_table: bool = False,
        skips_faults: bool = False,
    ) -> None:
        self._source, self._skips_faults, positions = source, skips_faults, source.positions
        self.scenarios, self.notes = list(source.names), notes
        self.smile = source.method.smile
        self.currencies: list[str] = positions.currency.values or [""]
        keeps_table |= len(self.scenarios) * len(positions) <= _SMALL_TABLE
        groups = Categorical(self.currencies, positions.currency.index)
        self._sums = add_up(source, groups, keeps_table, progress, skips_faults)
        self.skipped = frozenset(positions.faults if skips_faults else ())
        self.message = np.full(len(positions), "", dtype=object)
        self.message[list(self._sums.failures)] = list(self._sums.failures.values())

    def _repr_html_(self) -> str:
        return html_summary(self)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.scenarios), 'scenario')}, {counted(len(self.message), 'row')}"
        engines = ", ".join(engines_of(self)) or "no engine"
        lines = [wrapped(f"Risk: {sizes}, smile {self.smile}, by {engines}")]
        columns = total_columns(self)
        rows = np.arange(len(columns["pnl"]))
        if len(self.scenarios) > _MOST_SHOWN:
            by_currency = columns["pnl"].reshape(len(self.currencies), -1)
            worst = np.argsort(by_currency, kind="stable")[:, :_WORST_SHOWN]
            rows = np.take_along_axis(rows.reshape(by_currency.shape), worst, axis=1).ravel()
            lines[0] += f"; the {_WORST_SHOWN} worst:"
        lines += as_table(for_reading({name: cells[rows] for name, cells in columns.items()}))
        if lacking := np.count_nonzero(self.message != ""):
            lines.append(f"{counted(int(lacking), 'row')} without a P&L: .message says why")
        return "\n".join(lines)

    @cached_property
    def _table(self) -> Values:
        table = (
            self._sums.table or add_up(self._source, self._source.positions.currency, True).table
        )
        assert table is not None
        return table

    @property
    def pnl(self) -> Array:
        return self._table.value

    @property
    def error_estimate(self) -> Array:
        return self._table.estimate

    @property
    def error_bound(self) -> Array:
        return self._table.bound

    @property
    def engine(self) -> AnyArray:
        return self._table.engine

    def _group(self, currency: str | None) -> int:
        if currency is None and len(self.currencies) == 1:
            return 0
        if currency not in self.currencies:
            raise InputError(
                f"currency must be one of the book's: {listed(map(repr, self.currencies))}"
            )
        return self.currencies.index(currency)

    def total(self, currency: str | None = None) -> Total:
        """The book's `pnl`, `error_estimate` and `error_bound`, each with an entry per scenario.

        They are NaN if a row's are. A book in several currencies needs the `currency`.

        Example:
            >>> book = hr.Book(type="put", spot=100, strike=[90, 100], maturity=1, rate=0.03)
            >>> book.revalue(params, scenarios=hr.Scenarios(vol=[0, 0.01])).total().pnl.round(1)
            array([0. , 0.7])
        """
        return Total(*self._sums.totals[self._group(currency)].copy())

    def by_underlying(self) -> dict[tuple[str, str], Total]:
        """The totals of the book for each pair of an underlying and a currency.

        Example:
            >>> fits = hr.calibrate_each("docs/examples/two_chains.csv")
            >>> book = hr.read_book("docs/examples/statement.csv", market=fits)
            >>> list(book.revalue().by_underlying())
            [('AAA', ''), ('BBB', '')]
        """
        positions, table = self._source.positions, self._sums.table
        holdings = positions.holdings
        if table is None:
            totals = add_up(self._source, holdings, False, None, self._skips_faults).totals
        else:
            rows = positions.valid if self._skips_faults else np.arange(len(positions))
            totals = np.zeros((len(holdings.values), len(Total._fields), len(self.scenarios)))
            np.add.at(totals, holdings.index[rows], np.array(table[:3]).transpose(2, 0, 1)[rows])
        return {pair: Total(*total) for pair, total in zip(holdings.values, totals, strict=True)}

    def value_at_risk(self, level: float = 0.99, currency: str | None = None) -> float:
        """The loss in the k-th worst of n equally likely scenarios, where k = ceil(n (1 - level)).

        Example:
            >>> moves = hr.Scenarios(spot=np.arange(-100, 100) / 1000)
            >>> risk = hr.Book(type="stock", spot=100).revalue(params, scenarios=moves)
            >>> round(risk.value_at_risk(0.99), 6)
            9.9
        """
        return measures.value_at_risk(self.total(currency).pnl, level)

    def expected_shortfall(self, level: float = 0.975, currency: str | None = None) -> float:
        """The mean loss in the n (1 - level) worst scenarios. The last of them counts in part.

        Example:
            >>> moves = hr.Scenarios(spot=np.arange(-100, 100) / 1000)
            >>> risk = hr.Book(type="stock", spot=100).revalue(params, scenarios=moves)
            >>> round(risk.expected_shortfall(0.975), 6)
            9.8
        """
        return measures.expected_shortfall(self.total(currency).pnl, level)

    def backtest(
        self, window: int, level: float = 0.99, horizon: int = 1, currency: str | None = None
    ) -> measures.Backtest:
        """How often the value at risk of the `window` scenarios before would have been exceeded.

        The scenarios must be in the order of time, each over `horizon` days.

        Raises:
            InputError: If no scenario is left to test, or a P&L is missing.

        Example:
            >>> moves = hr.Scenarios(spot=np.random.default_rng(0).normal(0, 0.01, 1250))
            >>> risk = hr.Book(type="stock", spot=100).revalue(params, scenarios=moves)
            >>> test = risk.backtest(250)
            >>> test.tested, test.expected
            (1000, 10.0)
        """
        require_count("window", window)
        require_count("horizon", horizon)
        pnl = self.total(currency).pnl
        if len(pnl) < window + horizon or np.isnan(pnl).any():
            raise InputError(
                f"this backtest needs the total P&Ls of {window + horizon} scenarios or more"
            )
        return measures.backtest(pnl, level, window, horizon)

    def by_greeks(self) -> dict[str, AnyArray]:
        """After `against`: the P&L of the calls and puts, split by their Black Greeks today.

        Returns:
            Columns with an entry for each `underlying` and `currency`: what `delta`, `gamma`,
            `vega` and `theta` explain, what is `unexplained`, the `pnl` and its `error_estimate`.

        Example:
            >>> fits = hr.calibrate_each("docs/examples/two_chains.csv")
            >>> later = hr.calibrate_each("docs/examples/two_chains_later.csv")
            >>> book = hr.read_book("docs/examples/statement.csv", market=fits)
            >>> book.revalue(against=later).by_greeks()["underlying"].tolist()
            ['AAA', 'BBB']
        """
        if not isinstance(source := self._source, Attribution):
            raise InputError("by_greeks needs the P&L between two days: revalue with against")
        amounts = by_greeks(source)
        amounts[:, [] if self._skips_faults else list(source.positions.faults)] = np.nan
        return by_underlying(source.positions.holdings, amounts, EXPLAINED)

    def drivers(self, scenario: int, currency: str | None = None) -> dict[int, float]:
        """The rows that lose most in the scenario of this number, up to five, with their P&Ls.

        Example:
            >>> book = hr.Book(type="put", spot=100, strike=[90, 100], maturity=1, rate=0.03)
            >>> list(book.revalue(params, scenarios=hr.Scenarios(spot=0.1)).drivers(0))
            [1, 0]
        """
        losses = self._sums.losses.get(self._group(currency))
        if not losses:
            return {}
        pairs = zip(losses.pnl[scenario].tolist(), losses.rows[scenario].tolist(), strict=True)
        return {row: pnl for pnl, row in sorted(pair for pair in pairs if pair[0] < 0)}

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the totals, as `heston-rb risk --plot` does.

        A grid of moves of the spot and shifts of the vol is drawn as a ladder, and the parts of a
        day's P&L as bars. Other scenarios make a histogram.

        Args:
            path: A .png, .pdf or .svg file to write.

        Returns:
            The matplotlib figure, which a notebook shows.

        Example:
            >>> put = hr.Book(type="put", spot=100, strike=90, maturity=1, rate=0.03)
            >>> put.revalue(params).plot("ladder.png").axes[0].get_xlabel()
            'move of the spot (%)'
        """
        from heston_rb.pricing.risk import plots

        source = self._source
        if not isinstance(source, Revaluation):
            return plots.plot_parts(path, tables.parts(named_totals(self)))
        if is_ladder(source.scenarios):
            ladder = tables.ladder(named_totals(self), shocks_of(source.scenarios))
            return plots.plot_ladder(path, ladder)
        totals = {code: self.total(code) for code in self.currencies}
        return plots.plot_scenarios(path, self.scenarios, totals, tables.ConfidenceLevels())

    def to_frame(self, by_row: bool = False) -> Any:
        """A pandas DataFrame of the totals: a line for each scenario and currency.

        With `by_row` it has the tables instead: a line for each scenario and row, counted from 0.

        Raises:
            MissingDependencyError: If pandas is not installed.

        Example:
            >>> put = hr.Book(type="put", spot=100, strike=90, maturity=1, rate=0.03)
            >>> put.revalue(params).to_frame().columns.tolist()
            ['scenario', 'pnl', 'error_estimate', 'error_bound']
        """
        return as_frame(row_columns(self) if by_row else total_columns(self))


def total_columns(risk: Risk) -> dict[str, AnyArray]:
    names = np.array(risk.scenarios, dtype=object)
    currencies = np.array(risk.currencies, dtype=object)
    columns = {"scenario": np.tile(names, len(currencies))}
    if any(currencies):
        columns["currency"] = currencies.repeat(len(names))
    totals = np.hstack([risk.total(currency) for currency in currencies])
    return columns | dict(zip(Total._fields, totals, strict=True))


def row_columns(risk: Risk) -> dict[str, AnyArray]:
    count, names = len(risk.message), np.array(risk.scenarios, dtype=object)
    columns = {"scenario": names.repeat(count), "row": np.tile(np.arange(count), len(names))}
    return columns | {name: getattr(risk, name).ravel() for name in (*Total._fields, "engine")}


def doubts_of(risk: Risk) -> Iterator[str]:
    """The warnings that only the P&Ls themselves can show."""
    positions, compared = risk._source.positions, compared_scenarios(len(risk.scenarios))
    for doubt, rows in risk._sums.doubts.items():
        yield doubt.value.format(
            f"{counted(len(rows), 'row')}, first in {positions.title(min(rows))}"
        )
    for group, gap in risk._sums.gaps.items():
        pnl, estimate, _ = risk._sums.totals[group][:, compared]
        yield from warnings_of_gap(
            [risk.scenarios[place] for place in compared], pnl, estimate, gap
        )


def engines_of(risk: Risk) -> list[str]:
    return sorted(risk._sums.engines)


def worst_estimates(risk: Risk) -> Array:
    """Each row's largest error estimate, as a share of its strike."""
    return risk._sums.worst


def named_totals(risk: Risk) -> list[tables.NamedTotal]:
    """Each underlying's total; and each currency's, if it has several underlyings."""
    own = [(name, code, total) for (name, code), total in risk.by_underlying().items()]
    totals = [(tables.TOTAL, code, risk.total(code)) for code in risk.currencies]
    return tables.with_currency_totals(own, totals)
