"""How much more a book would lose under sticky strike than under the frozen model."""

from collections.abc import Iterator, Sequence

import numpy as np

from heston_rb.base.arrays import Array, Indices, evenly_picked
from heston_rb.finance import black
from heston_rb.finance.contracts import Batch
from heston_rb.finance.leverage import highest_leverage
from heston_rb.finance.market import escrowed
from heston_rb.finance.parameters import HESTON_NAMES
from heston_rb.finance.scenarios import Shocks
from heston_rb.pricing.risk.pricer import RiskEngines
from heston_rb.pricing.risk.sticky import listed_values
from heston_rb.pricing.smile.listed import ListedOptions
from heston_rb.pricing.smile.model_smiles import ModelSmiles

# The two are compared in up to this many scenarios, which holds the default ladder, and to this
# tolerance. All would cost as much as the revaluation.
_MOST_SCENARIOS, _ROUGH = 40, 1e-3
# A warning needs a loss that is larger by this share, and by this share of the worst loss.
_MORE, _OF_THE_WORST = 0.1, 0.02


def compared_scenarios(count: int) -> Indices:
    return evenly_picked(count, _MOST_SCENARIOS)


def sticky_less_frozen(listed: Batch, shocks: Shocks, profits: Array) -> Array:
    """What sticky strike adds to the `profits` of calls and puts, at their Europeans' vols.

    The shape is (row, scenario). A scenario that replaces a parameter has no such P&L, and gets 0.
    """
    method = RiskEngines.of("auto", None, _ROUGH)
    if highest_leverage(listed.dynamics) is None:
        # Fourier gives each vol by one price, where a smile takes dozens.
        europeans = Batch(escrowed(listed.contracts), listed.dynamics)
        vols = black.implied_vol(europeans.contracts, *method.price_europeans(europeans))
        options = ListedOptions(listed, vols, 0 * vols, None, _ROUGH)
    else:
        options = ListedOptions.of_europeans(
            listed, ModelSmiles(listed, method.price_europeans), _ROUGH
        )
    values = listed_values(options, shocks.after_today())[0].value
    keeps_parameters = np.isnan([getattr(shocks, name) for name in HESTON_NAMES]).all(axis=0)
    return np.asarray(np.nan_to_num(values[:, 1:] - values[:, :1] - profits) * keeps_parameters)


def warnings_of_gap(names: Sequence[str], pnl: Array, estimate: Array, gap: Array) -> Iterator[str]:
    """A warning if sticky strike would lose much more in one of these scenarios."""
    loss, more = -pnl, -gap
    least = np.maximum(_MORE * loss, _OF_THE_WORST * np.fmax.reduce(loss + more))
    is_worse = (more > np.maximum(least, estimate)) & (loss + more > least)
    if is_worse.any():
        worst = int(np.where(is_worse, more, 0.0).argmax())
        frozen = f"loses {_rounded(loss[worst])}" if loss[worst] > 0 else "loses nothing"
        yield (
            f"the frozen model {frozen} in scenario {names[worst]!r:.60}, where sticky strike "
            f"would lose about {_rounded(loss[worst] + more[worst])}: see --smile sticky-strike"
        )


def _rounded(amount: float) -> str:
    return f"{float(f'{amount:.3g}'):,.12g}"
