"""A stored reduced model, and its facts as text."""

import copy
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from heston_rb.base.archive import Archive
from heston_rb.base.files import PathLike
from heston_rb.base.ranks import record_input
from heston_rb.base.screen import kept_together, table_lines, wrapped
from heston_rb.engines import compiled
from heston_rb.engines.rb.engine import ReducedEngine
from heston_rb.engines.rb.model_file import MODEL
from heston_rb.finance.parameters import HestonParameters
from heston_rb.finance.results import PriceResult, with_contracts
from heston_rb.pricing.dispatch import OnError, Options, price_order
from heston_rb.pricing.greek_doubts import warn_of_doubtful_greeks
from heston_rb.pricing.prepared import Prepared, takes_terms

DEFAULT_MODEL = Path(__file__).with_name("default.hrb")
_STABILITY = {
    "rigorous": "rigorous: error_bound is proved against the model's finite element solution",
    "sampled": "sampled: error_indicator uses sampled inf-sup constants, and is not a bound",
    "mixed": "rigorous for some parts and sampled for others: each price says which",
}
_NAME_WIDTH = 20


class Model:
    """A reduced model, made by `load_model`. It prices with the rb engine and no other.

    It can be shared among threads, and pickled for other processes.

    Example:
        >>> model = hr.load_model()
        >>> model.info()["coverage"]["v0"]
        [0.01, 0.25]
    """

    def __init__(self, archive: Archive) -> None:
        self._engine = ReducedEngine(archive)

    def __repr__(self) -> str:

        return "\n".join(short_lines(Path(self._engine.archive.path).name, self.info()))

    def __reduce__(self) -> tuple[Any, ...]:
        archive = self._engine.archive
        if archive.path == DEFAULT_MODEL:
            return load_model, ()
        return _from_content, (archive.path, archive.content)

    @takes_terms()
    def price(
        self,
        parameters: HestonParameters,
        *,
        greeks: bool = False,
        implied_vol: bool = False,
        errors: OnError = "raise",
        **terms: Any,
    ) -> PriceResult:
        """Price contracts with this model alone.

        Args:
            parameters: The Heston parameters. Arrays broadcast against the contracts.
            greeks, implied_vol, errors: As for `Book.price`.
            **terms: The contracts, as `Book` takes them.

        Returns:
            Prices with their error estimates, and with bounds if the model is certified.

        Raises:
            InputError: If a row is invalid.
            CoverageError: If a row lies outside the model.

        Example:
            >>> puts = hr.load_model().price(
            ...     params, type="put", spot=100, strike=[90, 110], maturity=1, rate=0.03
            ... )
            >>> puts.price.round(2)
            array([ 3.11, 10.73])
        """
        prepared = Prepared.of_terms(terms)
        order = prepared.with_parameters(parameters)
        result = price_order([self._engine], order, Options(None, greeks, implied_vol, errors))
        if greeks:
            warn_of_doubtful_greeks(order.batch, result)
        return with_contracts(result, prepared.described(order.batch.dynamics))

    def info(self) -> dict[str, Any]:
        """What `heston-rb info` shows.

        Returns:
            A dict with `coverage` (the ranges that the model prices), `validation` (its errors on
            unseen cases, in units of the strike), `stability` ("rigorous", "sampled" or "mixed"),
            `jobs` (the size of each part), `config`, `provenance`, `format_version` and
            `compiled_kernel`.

        Example:
            >>> hr.load_model().info()["stability"]
            'sampled'
        """
        archive = self._engine.archive
        kinds = {job["stability"] for job in archive.header["jobs"].values() if "stability" in job}
        shown = ("coverage", "validation", "jobs", "provenance", "config")
        return {
            "format_version": archive.version,
            "compiled_kernel": compiled.kernels is not None,
            "stability": kinds.pop() if len(kinds) == 1 else "mixed",
            **{key: copy.deepcopy(archive.header[key]) for key in shown},
        }


def engine_of(model: Model) -> ReducedEngine:
    return model._engine


def load_model(path: PathLike | None = None) -> Model:
    """Open a reduced model.

    Args:
        path: A file made by `heston-rb build`. Without it, the model that ships with the package.

    Raises:
        ModelFileError: If the file is missing, damaged, foreign, or of a newer format.

    Example:
        >>> hr.load_model().info()["format_version"]
        1
    """
    if path is None:
        return _default_model()
    archive = Archive(path, MODEL)
    record_input(path, archive.content)
    return Model(archive)


@cache
def _default_model() -> Model:
    return Model(Archive(DEFAULT_MODEL, MODEL))


def _from_content(path: PathLike, content: bytes) -> Model:
    return Model(Archive(path, MODEL, content))


def short_lines(name: str, facts: dict[str, Any]) -> Iterator[str]:
    coverage, checked = facts["coverage"], facts["validation"]
    kinds = ["european", *(kind for kind in coverage if isinstance(coverage[kind], dict))]
    ranges = (
        kept_together(f"{term} {ends[0]:.4g} to {ends[1]:.4g}")
        for term, ends in coverage.items()
        if isinstance(ends, list)
    )
    yield wrapped(f"Model {name}: {', '.join(kinds)}", indent=2)
    yield wrapped(", ".join(ranges), indent=2)
    worst, cases = checked["worst"], checked["cases"]
    yield wrapped(f"worst error {worst:.1e} of the strike, on {cases:,} unseen Europeans", indent=2)
    yield wrapped(_STABILITY[facts["stability"]], indent=2)


def long_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield from _section(
        "Coverage (moneyness is ln(forward/strike); barrier levels are relative)", facts["coverage"]
    )
    yield from _section(
        "Validated: unseen European prices against Fourier, in units of the strike",
        facts["validation"],
    )
    yield "Stability"
    yield wrapped(_STABILITY[facts["stability"]], "  ", indent=2)
    yield "Parts"
    yield from table_lines(_parts(facts["jobs"]))
    versions = {"format_version": facts["format_version"], **facts["provenance"]}
    yield from _section("Provenance", versions)


def _section(title: str, entries: dict[str, Any]) -> Iterator[str]:
    yield wrapped(title)
    for name, value in entries.items():
        opening = f"  {name:{_NAME_WIDTH}}"
        yield wrapped(_flat(value), opening, indent=len(opening))


def _flat(value: Any, digits: int = 4) -> str:
    if isinstance(value, dict):
        given = {key: item for key, item in value.items() if item is not None}
        return "; ".join(kept_together(f"{key} ") + _flat(item) for key, item in given.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_flat, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "no"}[value]
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _parts(jobs: dict[str, Any]) -> dict[str, list[str]]:
    in_order = sorted(jobs, key=lambda name: (name.split("/")[0], len(name), name))
    parts = {name: jobs[name] for name in in_order if "size" in jobs[name]}
    columns = {"part": list(parts)}
    for key in ("unknowns", "steps", "snapshots", "size", "converged"):
        columns[key] = [_flat(job.get(key)) for job in parts.values()]
    columns["training_error"] = [f"{job['price_error']:.1e}" for job in parts.values()]
    owners = [f"{'barrier' if name.startswith('barrier') else name}/stability" for name in parts]
    for key in ("stability", "inf_sup"):
        columns[key] = [_flat(jobs.get(owner, {}).get(key), digits=2) for owner in owners]
    return columns
