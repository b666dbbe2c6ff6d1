"""The reduced basis engine: what a stored model covers, and its prices."""

from copy import copy
from functools import partial

import numpy as np

from heston_rb.base.arrays import Array, Mask, distinct_columns, members
from heston_rb.base.blas import one_thread
from heston_rb.engines.european import european_jet
from heston_rb.engines.exotic import by_style
from heston_rb.engines.rb.barrier import barrier_unit, knock_out
from heston_rb.engines.rb.european import EuropeanPatches
from heston_rb.engines.rb.model_file import Archive
from heston_rb.engines.rb.premium import Premium
from heston_rb.finance.contracts import (
    BERMUDAN,
    CALL,
    CASH,
    DIGITAL_PUT,
    IN,
    ROW,
    Contracts,
    Refusals,
)
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.valuation import Jet


class ReducedEngine:
    """Never extrapolates, and never calls on another engine."""

    name = "rb"

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.coverage = archive.header["coverage"]
        self.european = EuropeanPatches(archive)
        self._box = {name: self.coverage[name] for name in (*HESTON_NAMES, "maturity")}
        self._unit_put = partial(self.european.unit_put, gamma=True)

    def without_gamma(self) -> "ReducedEngine":
        """A faster twin for fits, whose second derivatives by the spot are rough."""
        twin = copy(self)
        twin._unit_put = partial(self.european.unit_put, gamma=False)
        return twin

    def refusals(self, contracts: Contracts) -> Refusals:
        c, coverage = contracts, self.coverage
        refusals = Refusals(len(c))
        if c.exotic:
            self._refuse_early(c, c.early, refusals)
            self._refuse_barred(c, c.barred, refusals)
            for name in ("rate", "dividend") if "rate" in coverage else ():
                refusals.outside(name, c.table[ROW[name]], coverage[name], among=c.early | c.barred)
        for name in c.beyond(self._box):
            refusals.outside(name, c.table[ROW[name]], coverage[name])
        if not np.abs(c.moneyness).max(initial=0.0) <= coverage["moneyness"][1]:
            vanilla = (c.type < CASH) & (~c.barred | (c.knock == IN))
            refusals.outside(
                "ln(forward/strike)", c.moneyness, coverage["moneyness"], among=vanilla
            )
        return refusals

    def _refuse_early(self, c: Contracts, early: Mask, refusals: Refusals) -> None:
        american = self.coverage.get("american")
        if american is None:
            refusals.add(early, "exercise must be european for this model: use --engine fem")
            return
        refusals.add(c.exercise == BERMUDAN, "exercise must be european or american for this model")
        for name in {"put", "call"} - set(american["types"]):
            wrong = early & ((c.type == CALL) == (name == "call"))
            refusals.add(wrong, f"type = {name} is outside the model's American types")
        refusals.outside(
            "ln(spot/strike)", np.log(c.spot / c.strike), american["moneyness"], among=early
        )

    def _refuse_barred(self, c: Contracts, barred: Mask, refusals: Refusals) -> None:
        barrier = self.coverage.get("barrier")
        if barrier is None:
            refusals.add(barred, "lower and upper must be empty for this model: use --engine fem")
            return
        side = "upper" if barrier["upper"] else "lower"
        unit = np.where(barred, barrier_unit(c), 1.0)
        shape = np.isclose(c.lower / unit, barrier["lower"] or 0.0, rtol=1e-9, atol=0.0)
        shape &= np.isfinite(c.upper) == (side == "upper")
        wanted = f"{side} alone"
        if barrier["upper"] and barrier["lower"]:
            wanted = f"lower = {barrier['lower']:.10g} upper"
        refusals.add(barred & ~shape, f"the barriers are outside the model: it needs {wanted}")
        knots = barrier["knots"]
        refusals.outside(f"spot/{side}", c.spot / unit, barrier["spot"], among=barred)
        struck = barred & (c.type < CASH)
        refusals.outside(f"strike/{side}", c.strike / unit, knots, among=struck)
        if len(knots) < 5:
            between = ~np.isclose((c.strike / unit)[:, None], knots, rtol=1e-10, atol=0).any(axis=1)
            refusals.add(
                struck & (between | (c.type >= DIGITAL_PUT)),
                "with fewer than 5 knots the model prices only calls and puts struck on a knot",
            )

    def strike_range(self, contracts: Contracts) -> Array:
        c, reach = contracts, 0.9999 * np.array(self.coverage["moneyness"])[:, None]
        strikes = c.spot * np.exp((c.rate - c.dividend) * c.maturity + reach)
        if "barrier" in self.coverage:
            knots = np.array(self.coverage["barrier"]["knots"])[[0, -1], None]
            strikes = np.where(c.barred, knots * barrier_unit(c), strikes)
        return np.asarray(strikes)

    def evaluate(self, contracts: Contracts, greeks: bool) -> Jet:
        with one_thread:
            barrier = partial(knock_out, self.archive)
            return by_style(contracts, greeks, self._european, barrier, self._american)

    def _european(self, contracts: Contracts, greeks: bool) -> Jet:
        return european_jet(contracts, greeks, self._unit_put)

    def _american(self, contracts: Contracts, greeks: bool) -> Jet:
        return self._european(contracts.vanilla(), greeks) + self.premium(contracts, greeks)

    def premium(self, contracts: Contracts, greeks: bool) -> Jet:
        """American less European, in currency."""
        c, result = contracts, Jet.zeros(len(contracts), greeks)
        x = np.log(c.spot / c.strike)
        for rows in members(distinct_columns(np.vstack([c.table[:7], c.type]))[1]):
            name = "premium/call" if c.type[rows[0]] == CALL else "premium/put"
            if name in self.archive.header["jobs"]:
                model: Premium = self.archive[name]
                operator, v0 = c.operator[:, rows[0]], c.v0[rows[0]]
                result.put(rows, model.evaluate(operator, v0, c.maturity[rows], x[rows], greeks))
        return result.times(c.strike)
