"""heston-rb info, validate and paper."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Exit, Option

from heston_rb.base.screen import table_lines, wrapped
from heston_rb.cli import options
from heston_rb.cli.console import is_writer, say, show, show_lines
from heston_rb.pricing.model import load_model, long_lines

ModelArgument = Annotated[
    Path | None, Argument(help="A model file; the default is the shipped one.")
]
Format = Annotated[Literal["table", "json"], Option("--format", help="How to print it.")]


def info(model: ModelArgument = None, style: Format = "table") -> None:
    """Show a model's coverage, sizes, validated errors and provenance."""
    facts = load_model(model).info()
    if style == "json":
        show(json.dumps(facts))
        return
    show_lines(long_lines(facts))
    if not facts["compiled_kernel"]:
        say("note: prices are slower without the compiled kernel: reinstall with a C compiler")


def validate(
    model: ModelArgument = None,
    samples: Annotated[
        int, Option(min=0, help="Parameter sets solved by finite elements, per part.")
    ] = 20,
    fourier_samples: Annotated[int, Option(min=1, help="Contracts compared with Fourier.")] = 2000,
    seed: Annotated[int, Option(min=0, help="Another seed draws other samples.")] = 0,
    plot: options.Plot = None,
    style: Format = "table",
) -> None:
    """Check a model against its truth and Fourier on fresh samples. Exits with 1 on a violation."""
    from heston_rb.building.validation import validate as validate_model

    options.require_plot_path(plot)
    report = validate_model(load_model(model), samples, fourier_samples, seed, say)
    if plot is not None and is_writer(plot):
        from heston_rb.building.checks import plot_validation

        plot_validation(plot, report)
    summary = report.summary()
    if style == "json":
        show(json.dumps(summary))
    else:
        show_lines(_checks_in_short(summary["checks"]))
    if summary["failed"]:
        say(f"error: validation failed: {'; '.join(summary['failed'])}")
        raise Exit(1)


def _checks_in_short(checks: list[dict[str, Any]]) -> Iterator[str]:
    def column(name: str, form: str) -> list[str]:
        return [format(check[name], form) for check in checks]

    yield from table_lines(
        {
            "check": column("name", ""),
            "claim": column("claim", ""),
            "cases": column("cases", ""),
            "worst error": column("worst", ".1e"),
            "median claim": column("median_claim", ".1e"),
            "misses": column("violations", ""),
            "detects": column("detects", ".1%"),
            "passed": ["yes" if check["passed"] else "no" for check in checks],
        }
    )
    yield ""
    yield wrapped(
        "Errors and claims are in units of the strike. A miss is an error above its claim. A check "
        "would most likely fail if the share under detects were misses."
    )


def paper(
    output: Annotated[
        Path, Option("--output", "-o", help="The directory for figures and numbers.")
    ],
    quick: Annotated[bool, Option("--quick", help="A coarse mesh, for a run of seconds.")] = False,
) -> None:
    """Reproduce the experiments of Mayerhofer and Urban, arXiv:1408.2709."""
    from heston_rb.paper.report import reproduce

    reproduce(output, quick, say)
