"""heston-rb info, validate and paper."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Exit, Option

from heston_rb.cli import options
from heston_rb.cli.console import is_leader, say, show, show_columns
from heston_rb.pricing.model import load_model

ModelArgument = Annotated[
    Path | None, Argument(help="A model file; the default is the shipped one.")
]
Format = Annotated[Literal["table", "json"], Option("--format")]

_STABILITY = {
    "rigorous": "rigorous: error_bound is proved against the model's finite element solution",
    "sampled": "sampled: error_indicator uses sampled inf-sup constants, and is not a bound",
    "mixed": "rigorous for some parts and sampled for others: each price says which",
}


def _flat(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} {_flat(item)}" for key, item in value.items() if item is not None)
    if isinstance(value, list):
        return f"[{', '.join(map(_flat, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _section(title: str, entries: dict[str, Any]) -> None:
    show(title)
    for name, value in entries.items():
        show(f"  {name:20} {_flat(value)}")


def info(model: ModelArgument = None, style: Format = "table") -> None:
    """Show a model's coverage, sizes, validated errors and provenance."""
    facts = load_model(model).info()
    if style == "json":
        show(json.dumps(facts))
        return
    _section(
        "Coverage (moneyness is ln(forward/strike); barrier levels are relative)", facts["coverage"]
    )
    _section(
        "Validated: unseen European prices against Fourier, in units of the strike",
        facts["validation"],
    )
    show(f"Stability\n  {_STABILITY[facts['stability']]}\nParts")
    in_order = sorted(facts["jobs"], key=lambda name: (name.split("/")[0], len(name), name))
    parts = {name: facts["jobs"][name] for name in in_order if "size" in facts["jobs"][name]}
    columns: dict[str, list[Any]] = {"part": list(parts)}
    for key in ("unknowns", "steps", "snapshots", "size", "converged"):
        columns[key] = [job.get(key) for job in parts.values()]
    columns["error_in_training"] = [job["price_error"] for job in parts.values()]
    owners = [f"{'barrier' if name.startswith('barrier') else name}/stability" for name in parts]
    for key in ("stability", "inf_sup"):
        columns[key] = [facts["jobs"].get(owner, {}).get(key) for owner in owners]
    show_columns(columns, "table")
    _section("Provenance", {"format_version": facts["format_version"], **facts["provenance"]})
    if not facts["compiled_kernel"]:
        say("note: prices are slower without the compiled kernel: reinstall with a C compiler")


def validate(
    model: ModelArgument = None,
    samples: Annotated[
        int, Option(min=0, help="Parameter sets solved by finite elements, per part.")
    ] = 20,
    fourier_samples: Annotated[int, Option(min=1, help="Contracts compared with Fourier.")] = 2000,
    seed: Annotated[int, Option(min=0)] = 0,
    plot: options.Plot = None,
    style: Format = "table",
) -> None:
    """Check a model against its truth and Fourier on fresh samples. Exits with 1 on a violation."""
    from heston_rb.building.validation import validate as validate_model

    options.require_plot_path(plot)
    report = validate_model(load_model(model), samples, fourier_samples, seed, say)
    if plot is not None and is_leader():
        from heston_rb.cli.plots import plot_validation

        plot_validation(plot, report)
    summary = report.summary()
    if style == "json":
        show(json.dumps(summary))
    else:
        for check in summary["checks"]:
            _section(check["name"], {key: value for key, value in check.items() if key != "name"})
    if summary["failed"]:
        say(f"error: validation failed: {'; '.join(summary['failed'])}")
        raise Exit(1)


def paper(
    output: Annotated[
        Path, Option("--output", "-o", help="The directory for figures and numbers.")
    ],
    quick: Annotated[bool, Option("--quick", help="A coarse mesh, for a run of seconds.")] = False,
) -> None:
    """Reproduce the experiments of Mayerhofer and Urban, arXiv:1408.2709."""
    from heston_rb.paper.report import reproduce

    reproduce(output, quick, say)
