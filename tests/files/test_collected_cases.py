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


# The outcomes of ../shared/cases/guesses. Refusals and messages: the exit status, and their words.
GUESSES_SAID = {
    "tws_options_as_stock.csv": (1, "2 of 3 rows were not priced"),
    "zerodha.csv": (1, "only the month"),
    "low_yields.csv": (2, "could be a fraction"),
    **dict.fromkeys(("price_levels.csv", "vix_levels.csv", "fred_levels.csv"), (2, "holds levels")),
    "note_correlation.csv": (2, "several underlyings"),
    "note_more_terms.csv": (
        2,
        "'First Call Date', 'Worst Of', 'Issuer Callable', 'Buffer', 'Call P",
    ),
}
# Else a column of the result, and its values.
GUESSES = {
    "flex_accruals.csv": ("position_value", [30000, -757.8]),
    "flex_performance.csv": ("position_value", [30000, -757.8]),
    "futures_options.csv": ("multiplier", [5, 50, 100]),
    "tws_future_as_stock.csv": ("position_value", [505.2, 0]),
    "money_fund.csv": ("pnl", [251.95]),
    "discount_factors.csv": ("price", [9.536]),
    "treasury_wide.csv": ("price", [9.4515]),
    "tos_position_statement.csv": ("position_value", [10000, -252.6, 453.6]),
    "tos_month_expiry.csv": ("position_value", [-252.6, 453.6]),
    "etrade_lots.csv": ("position_value", [1200, -505.2]),
    "tws_close_prefix.csv": ("position_value", [505.2, 2105]),
    "fidelity_statement.csv": ("position_value", [505.2, -226.8]),
    "schwab_dividend_columns.csv": ("position_value", [20000, -505.2]),
    "note_annual_coupon.csv": ("price", [0.96978]),
    "note_words.csv": ("price", [0.97531, None, None, 0.97635]),
    "note_initial_level.csv": ("price", [0.99321]),
    "on_a_level.csv": ("price", [0.57, 1.02]),
    "shock_to_a_level.csv": ("pnl", [1]),
    "ib_futures_option.csv": ("price", [7.39452]),
    "tws_futures_option.csv": ("position_value", [2000 * 7.39452]),
    "fop_class.csv": ("multiplier", [50]),
    "inverse_currency.csv": ("currency", ["USD"]),
    "nanos.csv": ("multiplier", [1]),
    "adj.csv": ("multiplier", [10, None, 100]),
    "uuid.parquet": ("strike", [105, 95]),
    "list_dates.parquet": ("maturity", [1, 1]),
    "tz_passthrough.parquet": ("strike", [105, 95]),
    "bigint.parquet": ("strike", [105, 95]),
}
# Of a fit: the days and the forward of its last expiry.
GUESSED_FITS = {
    "bhavcopy_stale_close.csv": (366, 1062.01),
    "wide_parity_rate.csv": (640, 1100.2),
    **dict.fromkeys(
        ("cboe_utc_stamp.json", "nse_nested.json", "bhavcopy_udiff.csv"), (58, 1009.58)
    ),
    "mirrored_symbols.csv": (30, 1004.94),
    "orats_strikes.csv": (87, 100.954),
    "vix_chain.csv": (163, 20.498),
    "fx_on.csv": (730, 1.1222),
}


def test_guesses(cli, monkeypatch):
    monkeypatch.chdir(shared("cases/guesses"))
    for case in shared_rows("cases/guesses/expected.csv"):
        name, command = case["file"], case["command"].removesuffix(" -o out.xlsx")
        outcome = cli(*shlex.split(command)[1:], "--format", "json")
        if name in GUESSES_SAID:
            status, words = GUESSES_SAID[name]
            assert (outcome.status, words in outcome.err) == (status, True), name
        elif name in GUESSED_FITS:
            last = outcome.json["expiries"][-1]
            found = (365 * last["maturity"], last["forward"])
            assert found == pytest.approx(GUESSED_FITS[name], rel=1e-4), name
        else:
            column, values = GUESSES[name]
            wanted = [pytest.approx(v, rel=2e-4) if isinstance(v, float) else v for v in values]
            rows = outcome.json["scenarios"] if name == "shock_to_a_level.csv" else outcome.json
            assert [row[column] for row in rows] == wanted, name
