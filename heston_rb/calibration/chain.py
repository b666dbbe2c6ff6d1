"""From raw quotes to those worth fitting, with a forward for each expiry."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from heston_rb.base.arrays import Array, Indices, Mask, members
from heston_rb.files.quotes import Quotes
from heston_rb.finance import black
from heston_rb.finance.contracts import CALL, PUT, Contracts
from heston_rb.finance.parameters import HESTON_NAMES

_PARITY_STRIKES = 6
_MOST_COMPARED = 2000


@dataclass(frozen=True)
class Chain:
    """Quotes as contracts that still lack their parameters.

    `value` is the time value, undiscounted and in units of the strike; `spread` is in that unit
    too.
    """

    contracts: Contracts
    value: Array
    vol: Array
    spread: Array
    dropped: Counter[str]

    def __len__(self) -> int:
        return len(self.value)

    @property
    def unit(self) -> Array:
        c = self.contracts
        return c.strike * np.exp(-c.rate * c.maturity)

    def without(self, rows: Mask, reason: str) -> "Chain":
        if not rows.any():
            return self
        keep, dropped = ~rows, self.dropped + Counter({reason: int(rows.sum())})
        columns = (self.value[keep], self.vol[keep], self.spread[keep])
        return Chain(self.contracts.take(keep), *columns, dropped)


def usable(quotes: Quotes) -> tuple[Mask, Array, Counter[str]]:
    """Which quotes are live, their mid prices, and the count of the others by reason."""
    q = quotes
    two_sided = bool((q.ask > 0).any())
    mid = (q.bid + q.ask) / 2 if two_sided else q.price
    by_vol = bool((q.vol > 0).any()) and not two_sided
    known = (
        np.isfinite(q.strike + q.maturity + q.rate)
        & (q.strike > 0)
        & ((q.spot > 0) | (q.forward > 0))
    )
    tests = {
        "unreadable": ~known | (np.isnan(q.type) & (not by_vol)),
        "expired": q.maturity <= 0,
        "zero_bid": ~(q.bid > 0) & two_sided,
        "no_price": ~(np.isfinite(q.vol) & (q.vol > 0))
        if by_vol
        else ~((q.ask if two_sided else mid) > 0),
        "crossed": q.bid > q.ask,
    }
    live, dropped = np.ones(len(mid), dtype=bool), Counter[str]()
    for reason, failed in tests.items():
        dropped += Counter({reason: int((live & failed).sum())})
        live &= ~failed
    return live, mid, dropped


def _expiries(maturity: Array, among: Mask) -> list[Indices]:
    rows = np.flatnonzero(among)
    return [rows[group] for group in members(np.unique(maturity[rows], return_inverse=True)[1])]


def forwards(quotes: Quotes, live: Mask, european_mid: Array) -> Array:
    """By put-call parity near the money; else the file's forward; else from rate and dividend."""
    q = quotes
    carried = q.spot * np.exp((q.rate - np.nan_to_num(q.dividend)) * q.maturity)
    forward = np.where(q.forward > 0, q.forward, carried)
    for rows in _expiries(q.maturity, live & np.isfinite(european_mid)):
        calls, puts = rows[q.type[rows] == CALL], rows[q.type[rows] == PUT]
        strikes, i, j = np.intersect1d(q.strike[calls], q.strike[puts], return_indices=True)
        if len(strikes):
            gap = european_mid[calls[i]] - european_mid[puts[j]]
            near = np.argsort(np.abs(gap))[:_PARITY_STRIKES]
            implied = np.median((strikes + gap * np.exp(q.rate * q.maturity)[calls[i]])[near])
            forward[q.maturity == q.maturity[rows[0]]] = implied if implied > 0 else np.nan
    return forward


def select(quotes: Quotes, premiums: Array | float = 0.0) -> Chain:
    """Out-of-the-money quotes where the file has both sides. `premiums` are those of early
    exercise, which parity must not see."""
    q = quotes
    live, mid, dropped = usable(q)
    forward = forwards(q, live, mid - premiums)
    outside = np.where(q.strike < forward, PUT, CALL)
    kind = np.where(np.isnan(q.type), outside, q.type)
    # In the money, the time value drowns in the spread: use it only for want of the other side.
    both_sides = np.intersect1d(q.maturity[kind == CALL], q.maturity[kind == PUT])
    inside = (kind != outside) & np.isin(q.maturity, both_sides)
    rows = np.flatnonzero(live)
    spot = np.where(q.spot > 0, q.spot, forward)[rows]
    fields = {
        "spot": spot,
        "strike": q.strike[rows],
        "maturity": q.maturity[rows],
        "rate": q.rate[rows],
    }
    dividend = q.rate[rows] - np.log(forward[rows] / spot) / q.maturity[rows]
    contracts, _ = Contracts.broadcast(
        {**fields, "dividend": dividend, **dict.fromkeys(HESTON_NAMES, 0.0), "type": "call"}
    )
    contracts = contracts.changed(type=kind[rows])
    chain = Chain(contracts, mid[rows], q.vol[rows], (q.ask - q.bid)[rows], dropped)

    x, root, unit = contracts.moneyness, np.sqrt(contracts.maturity), chain.unit
    if np.isnan(chain.value).all():
        chain = replace(chain, value=black.time_value(x, chain.vol * root))
    else:
        value = chain.value / unit - black.intrinsic(contracts)
        vol = black.implied_deviation(np.nan_to_num(x), value) / root
        chain = replace(chain, value=value, vol=vol, spread=chain.spread / unit)
    chain = chain.without(inside[rows], "in_the_money")
    chain = chain.without(np.isnan(chain.vol), "arbitrage")
    return chain.without(_spread_arbitrage(chain), "arbitrage")


def _spread_arbitrage(chain: Chain) -> Mask:
    """The fewest quotes without which no vertical spread, nor any butterfly of neighbours with
    bids and asks, can be bought for less than nothing."""
    c, guilty = chain.contracts, np.zeros(len(chain), dtype=bool)
    half = np.nan_to_num(chain.spread) / 2 + 1e-9
    put = chain.value + np.maximum(-np.expm1(c.moneyness), 0.0)
    bids, asks = (put - half) * c.strike, (put + half) * c.strike
    quoted = np.isfinite(chain.spread).all()
    for rows in _expiries(c.maturity, ~guilty):
        rows = rows[np.argsort(c.strike[rows])]
        while 1 < len(rows) <= _MOST_COMPARED:
            strike, bid, ask = c.strike[rows], bids[rows], asks[rows]
            width = strike - strike[:, None]
            broken = (width > 0) & ((bid[:, None] > ask) | (bid - ask[:, None] > width))
            blame = 1.0 * broken.sum(axis=0) + broken.sum(axis=1)
            if quoted and not blame.any():
                share = np.diff(strike)[:-1] / np.maximum(strike[2:] - strike[:-2], 1e-300)
                excess = bid[1:-1] - (1 - share) * ask[:-2] - share * ask[2:]
                blame[1:-1] = np.where((share > 0) & (share < 1), np.maximum(excess, 0.0), 0.0)
            if not blame.any():
                break
            # Among equals, the quote whose vol strays furthest from its neighbours' goes.
            vols = np.pad(chain.vol[rows], 1, mode="reflect")
            stray = np.abs(vols[1:-1] - (vols[:-2] + vols[2:]) / 2)
            worst = np.lexsort([stray, blame])[-1]
            guilty[rows[worst]] = True
            rows = np.delete(rows, worst)
    return guilty
