"""What a stored model covers, and why it refuses the rest."""

from typing import Any

import numpy as np

from heston_rb.engines.rb.barrier import barrier_unit
from heston_rb.engines.rules.parity import Extent
from heston_rb.finance import features
from heston_rb.finance.choices import OptionType
from heston_rb.finance.contracts import Batch, Contracts
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.refusals import Refusals

# With fewer knots, strikes between them cannot be interpolated well enough to estimate the error.
_LEAST_KNOTS = 5
ELSEWHERE = "this model of the rb engine: use --engine auto"


def covered_features(coverage: dict[str, Any]) -> frozenset[str]:
    covered = features.EUROPEAN
    if "american" in coverage:
        covered |= features.AMERICAN
    if "barrier" in coverage:
        covered |= features.CONTINUOUS_BARRIERS
    return covered


def refuse_uncovered(
    coverage: dict[str, Any], batch: Batch, extent: Extent, refusals: Refusals
) -> None:
    """Add the rows whose numbers lie outside the model.

    Comparing extremes first is several times cheaper than comparing every row.
    """
    c = batch.contracts
    if not c.all_plain:
        _refuse_path_dependent(coverage, c, refusals)

    sets = batch.dynamics.table
    extreme_sets = sets if len(sets) <= 1 else np.array([sets.min(axis=0), sets.max(axis=0)])
    for values in extreme_sets.tolist():
        for name, value in zip(HESTON_NAMES, values, strict=True):
            low, high = coverage[name]
            if not low <= value <= high:
                refusals.outside(name, getattr(batch.dynamics.by_row, name), coverage[name])

    shortest, longest, widest = extent
    if shortest < coverage["maturity"][0] or longest > coverage["maturity"][1]:
        refusals.outside("maturity", c.maturity, coverage["maturity"])
    if widest > coverage["moneyness"][1]:
        vanilla = c.struck & (~c.barred | c.knock_in)
        refusals.outside("ln(forward/strike)", c.moneyness, coverage["moneyness"], among=vanilla)


def _refuse_path_dependent(coverage: dict[str, Any], c: Contracts, refusals: Refusals) -> None:
    styled = c.early | c.barred
    if "american" in coverage:
        _refuse_early(coverage["american"], c, refusals)
    if "barrier" in coverage:
        _refuse_barred(coverage["barrier"], c, refusals)
    refusals.add(styled & c.curved, f"only Europeans may have curves for {ELSEWHERE}")
    if "rate" in coverage:
        refusals.outside("rate", c.rate, coverage["rate"], among=styled)
        refusals.outside("dividend", c.dividend, coverage["dividend"], among=styled)


def _refuse_early(american: dict[str, Any], c: Contracts, refusals: Refusals) -> None:
    for kind in (OptionType.PUT, OptionType.CALL):
        if kind.word not in american["types"]:
            wrong = c.early & (c.type == kind)
            refusals.add(wrong, f"type = {kind.word} is outside the model's American types")
    log_spot = np.log(c.spot / c.strike)
    refusals.outside("ln(spot/strike)", log_spot, american["moneyness"], among=c.early)


def _refuse_barred(barrier: dict[str, Any], c: Contracts, refusals: Refusals) -> None:
    side = "upper" if barrier["upper"] else "lower"
    unit = np.where(c.barred, barrier_unit(c), 1.0)
    same_shape = np.isclose(c.lower / unit, barrier["lower"] or 0.0, rtol=1e-9, atol=0.0)
    same_shape &= np.isfinite(c.upper) == (side == "upper")
    wanted = f"{side} alone"
    if barrier["upper"] and barrier["lower"]:
        wanted = f"lower = {barrier['lower']:.10g} upper"
    refusals.add(c.barred & ~same_shape, f"the barriers are outside the model: it needs {wanted}")

    knots, strikes, struck = barrier["knots"], c.strike / unit, c.barred & c.struck
    refusals.outside(f"spot/{side}", c.spot / unit, barrier["spot"], among=c.barred)
    refusals.outside(f"strike/{side}", strikes, knots, among=struck)
    if len(knots) < _LEAST_KNOTS:
        on_knot = np.isclose(strikes[:, None], knots, rtol=1e-10, atol=0).any(axis=1)
        refusals.add(
            struck & (~on_knot | c.digital),
            f"with fewer than {_LEAST_KNOTS} knots the model prices only calls and puts struck "
            "on a knot",
        )
