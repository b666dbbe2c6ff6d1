"""What `Fit.vol_surface` gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heston_rb.base.arrays import Array, evenly_picked
from heston_rb.finance.results import as_frame

# A summary has this many maturities at most, and a strike for so many characters of the screen.
_MOST_ROWS, _COLUMN_WIDTH = 10, 10


@dataclass(frozen=True, kw_only=True, repr=False)
class VolSurface:
    """A model's implied vols. Each array has the shape (maturity, strike).

    Attributes:
        strike, maturity: In currency, and in years.
        vol: Black's vol of the European option, on the market's forward; 0.2 is 20%. NaN where the
            option is worth less than its error estimate.
        error_estimate: Of the vol.
        engine: The engine that priced the options.

    Example:
        >>> hr.calibrate("docs/examples/quotes.csv").vol_surface().vol.shape
        (4, 21)
    """

    strike: Array
    maturity: Array
    vol: Array
    error_estimate: Array
    engine: str

    def __repr__(self) -> str:
        from heston_rb.base.screen import screen_width, table_lines, wrapped
        from heston_rb.finance.wording import in_days

        down, across = self.vol.shape
        rows = evenly_picked(down, _MOST_ROWS)
        places = evenly_picked(across, screen_width() // _COLUMN_WIDTH - 1)
        columns = {"days": list(map(in_days, self.maturity[rows, 0]))}
        for place in places.tolist():
            cells = ["" if np.isnan(vol) else f"{vol:.2%}" for vol in self.vol[rows, place]]
            # Strikes may read the same. The spaces, which are not shown, keep them apart.
            columns[f"{self.strike[0, place]:.6g}" + " " * place] = cells
        title = f"VolSurface: {down} by {across} vols, by days and strike, from {self.engine}"
        is_cut = len(rows) < down or len(places) < across
        return "\n".join([wrapped(title + "; some of them:" * is_cut), *table_lines(columns)])

    def to_frame(self) -> Any:
        """The vols as a pandas DataFrame: a row for each maturity, a column for each strike.

        Raises:
            MissingDependencyError: If pandas is not installed.

        Example:
            >>> surface = hr.calibrate("docs/examples/quotes.csv").vol_surface([90, 100], [0.5])
            >>> surface.to_frame().columns.tolist()
            [90.0, 100.0]
        """
        frame = as_frame(dict(enumerate(self.vol.T)), self.maturity[:, 0])
        return frame.set_axis(self.strike[0], axis=1).rename_axis(
            index="maturity", columns="strike"
        )
