"""The outcomes that ../shared/cases asks of its position files and chains."""

import re
import shlex

import pytest
from helpers import shared, shared_rows

USUAL = {"v0": 0.04, "kappa": 2, "theta": 0.05, "sigma": 0.6, "rho": -0.7}
# Where a case asks for words: the exit status, and what must be said.
SAID = {
    "two_underlyings_one_fit.csv": (2, "AAA, BBB"),
    "american_fit.csv": (0, "European price"),
    "empty_quantity.csv": (1, "row 1: quantity is empty"),
    "cut_last_row.csv": (1, "cut off"),
    "book_unknown_product.csv": (1, "'Kaufoption'"),
    "header_one_short.csv": (0, "one cell short"),
    "two_expiries_one_short.csv": (0, "left one expiry"),
}
PRICES = {
    "two_fits.csv": [3.893, 17.700],
    "occ_symbols.csv": [3.672, 4.098],
    **{f"{name}.csv": [100, 3.672, 4.098] for name in ("schwab", "fidelity", "ib_activity")},
    "several_sections.csv": [100, 3.672, 4.098],
}


def outcomes(cli, monkeypatch, folder):
    monkeypatch.chdir(shared(f"cases/{folder}"))
    for case in shared_rows(f"cases/{folder}/expected.csv"):
        arguments = shlex.split(case["command"])[1:]
        if case["file"] in SAID:
            outcome, (status, words) = cli(*arguments), SAID[case["file"]]
            assert (outcome.status, words in outcome.err) == (status, True), case["file"]
        else:
            yield case, arguments, cli(*arguments, "--format", "json")


def test_positions(cli, monkeypatch):
    for case, arguments, outcome in outcomes(cli, monkeypatch, "positions"):
        rows, name = outcome.json, case["file"]
        if name in PRICES:
            assert [row["price"] for row in rows] == pytest.approx(PRICES[name], abs=1e-3), name
        elif name == "yes_no_column.csv":
            assert [row["exercise"] for row in rows] == ["american", "european"]
        elif name == "currencies.csv":
            assert re.findall(r"total[ A-Z]*?(?=  )", cli(*arguments).out) == [
                "total AAA USD",
                "total JJJ JPY",
            ]
        else:
            total = float(re.search(r"position_value ([-.\d]+)", case["expected"])[1])
            assert sum(row["position_value"] for row in rows) == pytest.approx(total, rel=1e-3), (
                name
            )


def test_chains(cli, monkeypatch):
    for case, _, outcome in outcomes(cli, monkeypatch, "chains"):
        if case["expected"] == "says that the file holds two underlyings":
            assert outcome.refused("two underlyings")
        else:
            assert outcome.json["parameters"] == pytest.approx(USUAL, rel=0.01), case["file"]
