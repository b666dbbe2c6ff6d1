"""The plot of a greedy's convergence."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from heston_rb.base.figures import as_label, drawing
from heston_rb.base.files import PathLike
from heston_rb.method.reduced.records import Convergence


def convergence_figure(convergence: Convergence, size: int, path: PathLike | None) -> Figure:
    """`size` is that of the basis that was kept."""
    outcome = "reached" if convergence.converged else "stopped short of"
    with drawing(path, 6, 4) as figure:
        axes = figure.subplots()
        axes.plot(convergence.sizes, convergence.errors, ".-", label="worst training case")
        if convergence.tolerance > 0:
            axes.axhline(convergence.tolerance, color="grey", linestyle="--", label="tolerance")
        if size < convergence.sizes[-1]:
            axes.axvline(size, color="C1", linestyle=":", label=f"cut to {size} by POD")
        axes.set_yscale("log" if convergence.errors.any() else "linear")
        axes.set(xlabel="basis functions", ylabel=as_label(convergence.measure))
        axes.set_title(f"The greedy {outcome} its tolerance")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
