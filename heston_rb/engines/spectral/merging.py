"""A leverage's many periods, merged into a few: the coarsest level in time.

Each period costs a factorisation. How a price changes with a finer mesh hardly depends on the order
in which the rows of L come, so those changes are measured on their means. The finer solve in time
has every period. It puts back what the merging took, and its change joins the estimate.
"""

from dataclasses import replace

import numpy as np

from heston_rb.engines.equation.unit_contract import UnitContract
from heston_rb.engines.equation.unit_leverage import UnitLeverage
from heston_rb.engines.spectral.problem import Problem
from heston_rb.finance.timeline import Timeline

# A merged period ends at the first end beyond each of these shares of the life. The first weeks
# have the sharpest rows.
_SHARES = np.array([0.1, 0.35, 0.7])
# Merging must save this share of the periods.
_LEAST_SAVING = 0.4


def merged_contract(problem: Problem) -> UnitContract | None:
    """With mean rates and a mean L^2 between its events. Its rows of L follow the contract's own.

    None where that would save little, or where early exercise needs short steps anyway.
    """
    contract, line = problem.contract, problem.contract.timeline
    if contract.leverage is None or problem.contract.has_free_boundary:
        return None
    stays = (line.cash > 0) | line.monitored | line.observed
    stays |= line.exercisable & (not contract.american)
    stays[line.ends.searchsorted(_SHARES * line.maturity)] = stays[-1] = True
    lasts = np.flatnonzero(stays)
    if len(lasts) > (1 - _LEAST_SAVING) * len(line):
        return None

    firsts, own = np.append(0, lasts[:-1] + 1), contract.leverage
    lengths = line.lengths
    times, rates, yields = np.add.reduceat(
        [lengths, lengths * line.rates, lengths * line.yields], firsts, axis=1
    )
    weights = problem.variance_steps[:, None] + 1e-300
    squares = np.add.reduceat(weights * np.exp(2 * own.log_values)[own.rows], firsts)
    log_means = np.log(squares / np.add.reduceat(weights, firsts)) / 2
    rows = len(own.log_values) + np.arange(len(lasts))
    timeline = Timeline(
        ends=line.ends[lasts],
        rates=rates / times,
        yields=yields / times,
        cash=line.cash[lasts],
        exercisable=line.exercisable[lasts],
        monitored=line.monitored[lasts],
        observed=line.observed[lasts],
    )
    leverage = UnitLeverage(own.knots, np.vstack([own.log_values, log_means]), rows)
    return replace(contract, timeline=timeline, cash=contract.cash[lasts], leverage=leverage)
