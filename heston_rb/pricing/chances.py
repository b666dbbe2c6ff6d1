"""What `Book.chances` gives back."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from heston_rb.base.arrays import AnyArray, Array
from heston_rb.base.digits import rounded_up
from heston_rb.base.errors import InputError
from heston_rb.base.files import PathLike
from heston_rb.base.screen import html_summary, table_lines, wrapped
from heston_rb.engines.montecarlo.chances import NoteChances, note_chances
from heston_rb.engines.montecarlo.engine import MonteCarloEngine
from heston_rb.finance.dates import DAYS_PER_YEAR
from heston_rb.finance.parts import entries_as_text
from heston_rb.finance.wording import contract_name, in_days
from heston_rb.pricing.prepared import Order

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURE = "risk-neutral"
_CONVENTION = (
    f"These chances are {MEASURE}, by {MonteCarloEngine.name}: they price the note, and are no "
    "forecast. A loss repays less than the notional, whatever the coupons."
)
_MOST_DRAWN, _TITLE_WIDTH = 4, 100


class Chances:
    """The risk-neutral chances of a book's live notes, by the montecarlo engine.

    They are the weights in the price, and no forecast: in the world, stocks tend to rise faster.

    Attributes:
        by_date: Columns with an entry for each observation to come: the note's `row` from 0, the
            `days` until then, and the chance of a `call` and of a `coupon` on that date.
        by_note: Columns with an entry for each note: its `row`, the chance of a `loss`, which is to
            be repaid less than the notional, and its `expected_life` in years. Each of the four
            has an estimate of its error, as in `loss_estimate`.

    Example:
        >>> note = hr.Book(
        ...     type="note", spot=100, strike=100, rate=0.03, maturity=1, coupon=0.02, lower="70%",
        ...     observation_times="quarterly", autocall_level="100%", coupon_level="70%",
        ... )
        >>> note.chances(params).by_date["call"].round(1)
        array([0.6, 0.1, 0.1, 0. ])
    """

    def __init__(self, order: Order) -> None:
        c, self._count = order.batch.contracts, len(order.batch)
        is_live = c.is_note & (c.maturity > 0)
        is_live[list(order.faults)] = False
        if not (rows := np.flatnonzero(is_live).tolist()):
            raise InputError(
                next(iter(order.faults.values()), "chances need a note that has not yet matured")
            )
        for row, reason in (
            MonteCarloEngine().refusals(order.batch.take(is_live)).messages().items()
        ):
            raise InputError(f"row {rows[row] + 1}: {reason}")
        self._found = {row: note_chances(order.batch, row) for row in rows}
        self._names = {row: contract_name(c, row) for row in rows}
        notes = {row: c.schedule_of(row).note for row in rows}
        self._times = {row: np.array(note.times) for row, note in notes.items() if note}
        call, coupon, loss, life = zip(*self._found.values(), strict=True)
        self.by_date: dict[str, AnyArray] = {
            "row": np.repeat(rows, list(map(len, self._times.values()))),
            "days": np.concatenate(list(self._times.values())) * DAYS_PER_YEAR,
            **_with_estimates(call=np.hstack(call), coupon=np.hstack(coupon)),
        }
        self.by_note: dict[str, AnyArray] = {
            "row": np.array(rows),
            **_with_estimates(loss=np.transpose(loss), expected_life=np.transpose(life)),
        }

    def _repr_html_(self) -> str:
        return html_summary(self)

    def __repr__(self) -> str:
        return "\n".join(lines_of(self))

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the chances by date of the first four notes, as `price --chances --plot` does.

        Args:
            path: A .png, .pdf or .svg file to write.

        Returns:
            The matplotlib figure, which a notebook shows.

        Example:
            >>> note = hr.Book(
            ...     type="note", spot=100, strike=100, rate=0.03, maturity=1, buffer=0.1,
            ...     observation_times="at maturity",
            ... )
            >>> note.chances(params).plot("chances.png").axes[0].get_ylabel()
            'risk-neutral chance (%)'
        """
        from heston_rb.base.figures import drawing

        rows = list(self._found)[:_MOST_DRAWN]
        with drawing(path, 9, 0.4 + 3.4 * len(rows)) as figure:
            for row, (axes,) in zip(rows, figure.subplots(len(rows), squeeze=False), strict=True):
                _draw(axes, self._times[row], self._found[row])
                title = textwrap.fill(self._names[row], _TITLE_WIDTH).replace("$", r"\$")
                axes.set_title(f"{title}\n{_in_words(self._found[row])}", fontsize=10)
        return figure


def _with_estimates(**tables: Array) -> dict[str, Array]:
    values = {name: table[0] for name, table in tables.items()}
    return values | {f"{name}_estimate": table[1] for name, table in tables.items()}


def _in_words(found: NoteChances) -> str:
    return f"chance of a loss {found.loss[0]:.1%}, expected life {found.life[0]:.2f} years"


def _largest_estimate(found: NoteChances) -> float:
    return float(max(found.call[1].max(), found.coupon[1].max(), found.loss[1]))


def _draw(axes: Any, times: Array, found: NoteChances) -> None:
    width = 0.35 * np.diff(times, prepend=times[0] - np.diff(times).max(initial=times[0])).min()
    for side, name, (chances, errors) in ((-1, "coupon", found.coupon), (1, "call", found.call)):
        axes.bar(times + side * width / 2, 100 * chances, width, yerr=100 * errors, label=name)
    end, bottom = times[-1] + width / 2, 100 * found.call[0, -1]
    axes.bar(end, 100 * found.loss[0], width, bottom=bottom, color="C3", label="loss")
    ended = 100 * np.append(0.0, found.call[0].cumsum())
    axes.step([0, *times], ended, where="post", color="grey", label="called by then")
    axes.set(xlabel="years", ylabel=f"{MEASURE} chance (%)", xlim=(0, None), ylim=(0, 116))
    axes.set_yticks(range(0, 101, 20))
    axes.legend(fontsize=8, ncols=4, loc="upper center")


def lines_of(chances: Chances) -> Iterator[str]:
    for row, found in chances._found.items():
        yield wrapped(f"Row {row + 1}: {_in_words(found)}")
        columns = {"days": list(map(in_days, chances._times[row]))}
        for name, table in (("call", found.call), ("coupon", found.coupon)):
            columns[name] = [f"{chance:.1%}" for chance in table[0]]
        yield from table_lines(columns)
        yield f"The largest error estimate is {rounded_up(100 * _largest_estimate(found))} points."
        yield ""
    yield wrapped(_CONVENTION)


def columns_of_chances(chances: Chances) -> dict[str, list[Any]]:
    """An entry for each row of the book. The chances by date are lists, as a schedule's times."""
    cells = {
        row: {
            "chances_of_call": entries_as_text(found.call[0].round(5)),
            "chances_of_coupon": entries_as_text(found.coupon[0].round(5)),
            "chance_of_loss": float(found.loss[0]),
            "chances_estimate": _largest_estimate(found),
            "expected_life": float(found.life[0]),
            "expected_life_estimate": float(found.life[1]),
            "chances_are": f"{MEASURE}, by {MonteCarloEngine.name}",
        }
        for row, found in chances._found.items()
    }
    names, rows = next(iter(cells.values())), range(chances._count)
    return {name: [cells.get(row, {}).get(name) for row in rows] for name in names}
