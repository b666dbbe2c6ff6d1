"""Writes the paper's figures and their numbers."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from heston_rb.core.arrays import Array
from heston_rb.core.blas import one_thread
from heston_rb.core.errors import InputError
from heston_rb.core.files import replacing
from heston_rb.core.mesh_lines import TensorMesh
from heston_rb.figures import drawing
from heston_rb.paper import experiments, problem
from heston_rb.truth.discretisation import Truth
from heston_rb.truth.heston import heston_problem

Numbers = dict[str, Any]
_STYLES = ("-", "--", "-.", ":")


def reproduce(directory: Path, quick: bool, say: Callable[[str], None]) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {directory}: {error.strerror}") from error
    setup = problem.setup(quick)
    with one_thread, Truth(heston_problem(setup)) as truth:
        numbers, fields = experiments.run(
            truth, setup, quick, say if truth.comm.rank == 0 else lambda _: None
        )
    if truth.comm.rank:
        return
    with replacing(directory / "numbers.json") as scratch:
        scratch.write_text(json.dumps(numbers, indent=1) + "\n")
    with replacing(directory / "fields.npz") as scratch:
        np.savez_compressed(
            scratch, allow_pickle=False, log_spot=setup.mesh.x, variance=setup.mesh.v, **fields
        )
    with replacing(directory / "scenarios.csv") as scratch:
        keys = [
            key for key, value in numbers["scenarios"][0].items() if not isinstance(value, list)
        ]
        rows = [keys, *([f"{row[key]:.5g}" for key in keys] for row in numbers["scenarios"])]
        scratch.write_text("".join(",".join(row) + "\n" for row in rows))
    for name, draw in (("eigenvalues", _eigenvalues), ("greedy", _greedy), ("rho_sweep", _sweep)):
        with drawing(directory / f"{name}.png", 6.4, 4.4) as figure:
            draw(figure, numbers)
    with drawing(directory / "scenarios.png", 11.5, 4.4) as figure:
        _scenarios(figure, numbers)
    surfaces = {
        "pod_functions": {"mode_1": "First POD function", "mode_2": "Second POD function"},
        "initial_value": {
            "truth_initial": "Call, strike 70: truth at t = 0",
            "reduced_initial": "Reduced, 5 modes",
        },
        "error_at_maturity": {"error_at_maturity": "Truth less reduced at maturity, 5 modes"},
    }
    for name, titles in surfaces.items():
        with drawing(directory / f"{name}.png", 5.8 * len(titles), 4.8) as figure:
            for index, (key, title) in enumerate(titles.items()):
                _surface(
                    figure.add_subplot(1, len(titles), index + 1, projection="3d"),
                    setup.mesh,
                    fields[key],
                    title,
                )
    say(f"wrote the figures, numbers.json, scenarios.csv and fields.npz to {directory}")


def _surface(axes: Any, mesh: TensorMesh, values: Array, title: str) -> None:
    """On the paper's window: spots to 190, variances from 0.05 to 0.95."""
    x, v = mesh.x <= np.log(190), (mesh.v >= 0.05) & (mesh.v <= 0.95)
    spots, variances = np.meshgrid(np.exp(mesh.x[x]), mesh.v[v], indexing="ij")
    axes.plot_surface(
        spots,
        variances,
        values[np.ix_(x, v)],
        cmap="viridis",
        rstride=1,
        cstride=1,
        linewidth=0,
        antialiased=False,
    )
    axes.set(xlabel="spot", ylabel="variance", title=title)
    axes.view_init(elev=22, azim=-115)


def _eigenvalues(figure: Figure, numbers: Numbers) -> None:
    axes = figure.add_subplot()
    for key, label in (
        ("eigenvalues_exact_hats", "exact hats"),
        ("eigenvalues", "projected onto the mesh"),
    ):
        axes.semilogy(np.arange(len(numbers[key])) + 1, numbers[key], "o-", label=label)
    axes.set(xlabel="index", ylabel="eigenvalue", title="Gramian of the seven Bernstein hats")
    axes.legend()


def _greedy(figure: Figure, numbers: Numbers) -> None:
    axes = figure.add_subplot()
    axes.semilogy(
        *np.transpose(numbers["scenarios"][0]["decay"]), ".-", label="weak: estimator $R_1$ / 0.005"
    )
    axes.semilogy(
        *np.transpose(numbers["strong_greedy"]["decay"]), ".-", label="strong: true error"
    )
    axes.set(
        xlabel="$N_1$", ylabel="worst over the training set", title="Weak against strong greedy"
    )
    axes.legend()


def _sweep(figure: Figure, numbers: Numbers) -> None:
    axes, sweep = figure.add_subplot(), numbers["sweep"]
    axes.axvspan(-0.5, 0.5, color="0.93", label="training range")
    axes.semilogy(sweep["rho"], sweep["estimator"], label="estimator with the assumed 0.005")
    axes.semilogy(sweep["rho_trained"], sweep["bound"], label="bound with the computed constant")
    axes.semilogy(sweep["rho"], sweep["error"], label="true error")
    axes.set(xlabel=r"$\rho$", ylabel="space-time norm", title="Initial value $h^1$, scenario 1")
    axes.legend(loc="upper center")


def _scenarios(figure: Figure, numbers: Numbers) -> None:
    left, right = figure.add_subplot(121), figure.add_subplot(122)
    for index, (row, style) in enumerate(zip(numbers["scenarios"], _STYLES, strict=True)):
        label = f"{index + 1}: {row['initial_modes']} modes, trained on {row['trained_modes']}"
        left.semilogy(*np.transpose(row["decay"]), style, label=label)
        right.semilogy(numbers["sweep"]["rho_trained"], row["first_mode_errors"], style)
    left.set(
        xlabel="$N_1$", ylabel="worst estimator", title="Greedy decay (scenarios 1 to 3 coincide)"
    )
    right.set(
        xlabel=r"$\rho$", ylabel="space-time norm", title="True error for the initial value $h^1$"
    )
    left.legend()
