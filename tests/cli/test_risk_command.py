"""heston-rb risk."""

import csv
import io

import numpy as np
import openpyxl
import pytest
from helpers import EQUITY, EXAMPLES, MARKET, flags

import heston_rb as hr

STATEMENT, HISTORY = EXAMPLES / "statement.csv", EXAMPLES / "history.csv"
ONE = flags(type="put", strike=100, maturity=1, **MARKET, **vars(EQUITY))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    found = []
    for name in ("two_chains.csv", "two_chains_later.csv"):
        found.append(tmp_path_factory.mktemp("fits"))
        for fit in hr.calibrate_each(EXAMPLES / name):
            fit.save(found[-1] / f"{fit.underlying}.json")
    return found


@pytest.fixture
def risk(cli, folders):
    return lambda *arguments, book=STATEMENT: cli("risk", book, "--market", folders[0], *arguments)


def test_greeks_in_money_are_the_ladders_slopes(risk):
    report = risk("--spot-shocks", "-0.1%:0.1%:3", "--vol-shocks", "0,1bp", "--format", "json").json
    assert [row["underlying"] for row in report["greeks"]] == ["AAA", "BBB", "total"]
    for greeks in report["greeks"]:
        cells = [
            row["pnl"] for row in report["ladder"] if row["underlying"] == greeks["underlying"]
        ]
        (down, _), (still, by_vol), (up, _) = np.reshape(cells, (3, 2))
        assert still == 0
        found = {"delta": 5 * (up - down), "gamma": 100 * (up + down), "vega": 100 * by_vol}
        assert found == pytest.approx({name: greeks[name] for name in found}, rel=2e-3)


def test_the_default_report_has_a_ladder_for_each_underlying_and_the_total(risk):
    out = risk().out
    assert max(map(len, out.splitlines())) <= 80
    assert out.count("spot -20%") == 3
    assert "vol +10%" in out


def test_a_history_gives_what_python_does(risk, folders):
    report = risk("--scenarios", HISTORY, "--var-level", 0.95, "--format", "json").json
    expected = hr.read_book(STATEMENT, market=folders[0]).revalue(scenarios=HISTORY)
    assert [row["pnl"] for row in report["scenarios"]] == expected.total().pnl.tolist()
    losses = [row["loss"] for row in report["summary"]]
    assert losses == [expected.value_at_risk(0.95), expected.expected_shortfall(0.975)]
    assert "number 13 from the worst" in report["conventions"]["summary"]
    worst, first = expected.total().pnl.argmin(), report["drivers"][0]
    assert (first["scenario"], first["row"]) == (
        expected.scenarios[worst],
        expected.pnl[worst].argmin() + 1,
    )


def test_the_day_adds_up_to_the_change_in_value(risk, cli, folders):
    def value(folder):
        rows = cli(
            "price", STATEMENT, "--market", folder, "--engine", "fourier", "--format", "json"
        ).json
        return sum(row["position_value"] for row in rows)

    total = risk("--against", folders[1], "--format", "json").json["parts"][-1]
    assert total["pnl"] == pytest.approx(value(folders[1]) - value(folders[0]), abs=1e-4)
    assert total["pnl"] == pytest.approx(
        sum(total[name] for name in ("time", "spot", "vol", "rates"))
    )


def test_files_and_plots_keep_users_text_as_text(risk, folders, tmp_path):
    (tmp_path / "s.csv").write_text("name,spot\n=1+1,-5%\n$x^{ and $,5%\n")
    stress = ("--scenarios", tmp_path / "s.csv")
    for number, what in enumerate([(), stress, ("--against", folders[1])]):
        assert (
            risk(
                *what, "--plot", tmp_path / f"{number}.png", "-o", tmp_path / f"{number}.xlsx"
            ).status
            == 0
        )
        assert (tmp_path / f"{number}.png").stat().st_size > 10_000
    book = openpyxl.load_workbook(tmp_path / "1.xlsx")
    assert book.sheetnames == ["scenarios", "summary", "drivers", "conventions"]
    assert (book["scenarios"]["A2"].value, book["scenarios"]["A2"].data_type) == ("=1+1", "s")
    rows = list(
        csv.DictReader(io.StringIO(risk(*stress, "--table", "positions", "--format", "csv").out))
    )
    assert len(rows) == 6
    assert [rows[0][name] for name in ("scenario", "contract", "pnl")] == [
        "'=1+1",
        "stock",
        "-2500.0",
    ]


def test_the_screen_rounds_each_position_as_its_estimate_allows(risk, tmp_path):
    book = tmp_path / "book.csv"
    book.write_text("underlying,type,strike,maturity,exercise,quantity\nAAA,put,100,1,A,1000\n")
    asked = ("--spot-shocks", "0.1%", "--vol-shocks", 0, "--table", "positions")
    (row,) = risk(*asked, "--format", "json", book=book).json
    shown = risk(*asked, book=book).out
    assert row["error_estimate"] > 1
    assert f"{row['pnl']:.0f}" in shown.split()
    assert "bound" not in shown
    assert "message" not in shown


def test_an_unpriced_position_empties_its_totals_or_is_named(risk, tmp_path):
    book = tmp_path / "book.csv"
    book.write_text(STATEMENT.read_text() + "CCC 06/19/2026 50.00 C,1,Option\n")
    failed = risk("--format", "json", book=book)
    assert failed.status == 1
    assert "row 4 (CCC): the market has no fit" in failed.err
    assert [row["delta"] is None for row in failed.json["greeks"]] == [False, False, True, True]
    stressed = risk(
        "--scenarios", HISTORY, "--format", "json", "--plot", tmp_path / "p.png", book=book
    )
    assert (stressed.status, stressed.json["summary"][0]["loss"]) == (1, None)

    skipped = risk("--format", "json", "--skip-unpriced", book=book)
    assert skipped.status == 0
    assert skipped.err.count("the totals leave out 1 of 4 rows") == 1
    assert skipped.json["ladder"][-36:] == risk("--format", "json").json["ladder"][-36:]


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (("--scenarios", HISTORY, "--spot-shocks", "1%"), "--spot-shocks does not go"),
        (("--var-level", 0.9), "--var-level does not go"),
        (("--scenarios", HISTORY, "--against", "x"), "--scenarios does not go"),
        (("--table", "drivers"), "--table drivers"),
        (("--spot-shocks", "-20:20:9"), "fraction or a percentage"),
        (("--vol-shocks", "-30%"), "below 0"),
        (("--scenarios", HISTORY, "--var-level", 99), "as in 0.99"),
        (("--scenarios", "absent.csv"), "cannot read"),
        (("--tolerance", 5), "tolerance"),
    ],
)
def test_bad_options_are_refused(cli, arguments, word):
    assert cli("risk", *ONE, "--quantity", 1, *arguments).refused(word)


def test_a_huge_ladder_is_refused_at_once(cli):
    put = "--type put --spot 100 --strike 100 --maturity 1 --rate 0.03 --quantity 1"
    model = "--v0 0.04 --kappa 2 --theta 0.04 --sigma 0.4 --rho -0.5"
    ladder = "--spot-shocks -20%:20%:10001 --vol-shocks -5%:5%:10001"
    assert cli("risk", *f"{put} {model} {ladder}".split()).refused("10,001 spots by 10,001 vols")
