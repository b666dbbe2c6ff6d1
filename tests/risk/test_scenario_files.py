"""Scenario files as people write them."""

import numpy as np
import pandas as pd
import pytest
from helpers import NAMES

import heston_rb as hr
from heston_rb.files.scenarios import read_scenarios
from heston_rb.files.shocks import parse_steps
from heston_rb.finance.scenarios import NO_SHOCK, shocks_of


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "s.csv").write_text(text)
        return read_scenarios(tmp_path / "s.csv", ["AAA", "BRK.B", "V"], hr.ReadOptions(**options))

    return from_text


def stated(file, key=""):
    shocks = shocks_of(file.scenarios, key)._asdict()
    moving = (
        name
        for name in shocks
        if np.nan_to_num(shocks[name] - NO_SHOCK[name]).any() or name in NAMES
    )
    return {name: shocks[name].tolist() for name in moving if not np.isnan(shocks[name]).all()}


@pytest.mark.parametrize(
    "text",
    [
        "spot,vol,rate,days\n-0.1,0.05,0.0025,7\n",
        "Spot Shock,Vol Shift,Rate Change,Horizon\n-10%,+5%,25bp,1W\n",
        "Spot move (%);Implied vol (points);Rate (bp);Days\n-10,0;5;25;7\n",
        "Stress test of 2026\n\nUnderlying return\tdVol\tIR parallel shift\t"
        "Horizon (weeks)\n(10%)\t5 pts\t0.25%\t1\n",
        "id,spot_pct,vol_pct,rate_bps,days_passed,comment\n17,-10,5,25,7d,a bad week\n",
        '[{"name": "x", "return": -0.1, "volatility": 0.05, "r": 0.0025, "days": 7}]',
    ],
)
def test_spellings_of_one_scenario(read, text):
    file = read(text)
    assert stated(file) == {"spot": [-0.1], "vol": [0.05], "rate": [0.0025], "days": [7]}
    assert file.warnings == []


def test_new_parameters_and_log_returns(read):
    file = read("log return,v0,rho\n-0.1,0.09,-0.9\n")
    assert stated(file) == {"spot": [pytest.approx(np.expm1(-0.1))], "v0": [0.09], "rho": [-0.9]}


@pytest.mark.parametrize(
    "text",
    [
        "date,ticker,spot,vol\n2025-01-02,AAA,1%,2%\n2025-01-02,BRK/B,3%,\n"
        "2025-01-03,AAA,-1%,0\n2025-01-03,BRK/B,-3%,\n",
        "Scenario,Applies to,Spot,Vol\n2025-01-02,AAA,1%,2%\n,BRK.B,3%,\n"
        "2025-01-03,AAA,-1%,\n,BRK.B,-3%,\n",
        "Date,AAA,BRK.B,AAA vol\n2025-01-02,0.01,0.03,0.02\n2025-01-03,-0.01,-0.03,0\n",
        ",AAA return (%),spot_BRK.B (%),Vol AAA (%)\n2025-01-02,1,3,2\n2025-01-03,-1,-3,0\n",
    ],
)
def test_a_history_by_underlying(read, text):
    file = read(text)
    assert file.scenarios.names == ["2025-01-02", "2025-01-03"]
    assert stated(file, "AAA") == {"spot": [0.01, -0.01], "vol": [0.02, 0]}
    assert stated(file, "BRKB") == {"spot": [0.03, -0.03]}
    assert stated(file, "V") == {}


def test_a_frame_of_returns_loses_its_empty_first_day():
    prices = pd.DataFrame(
        {"AAA": [100, 110, 99], "ZZZ": 1.0}, pd.date_range("2025-01-01", periods=3)
    )
    file = read_scenarios(prices.pct_change(), ["AAA"], hr.ReadOptions())
    assert file.scenarios.names == ["2025-01-02", "2025-01-03"]
    assert stated(file, "AAA")["spot"] == pytest.approx([0.1, -0.1])
    assert ["ZZZ" in file.warnings[0], "2025-01-01" in file.warnings[1]] == [True, True]


def test_missing_data_get_a_warning_and_an_empty_cell_a_note(read):
    marked, empty = read("spot,vol\n1%,n/a\n"), read("spot,vol\n1%,\n")
    assert "no shock in 1 cell, under vol" in marked.warnings[0]
    assert (empty.notes, empty.warnings) == (marked.warnings, [])


def test_totals_and_footers_are_no_scenarios(read):
    file = read("name,spot\nBase,\nMax,5%\nFall,-5%\nAverage,0%\nSource: made up,\n")
    assert file.scenarios.names == ["Base", "Max", "Fall"]
    assert "Average, Source" in file.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spot\n-10\n5\n", "-10, which could be a fraction or a percentage"),
        ("spot\n0.95\n1.05\n", "1.05, which could be"),
        ("vol\n0.02\n5\n", "'vol' has 5"),
        ("rate\n0.25\n", "could be a fraction"),
        ("spot\n-10%\n0.05\n", "0.05, which could be"),
        ("spot\n-100%\n", "spot = -1 is invalid"),
        ("spot,days\n1%,-3\n", "days = -3"),
        ("spot,days\n1%,3%\n", "'3%' must be a number"),
        ("spot\nlots\n", "row 1: 'lots' must be a number"),
        ("name,spot\na,50 points\n", "must be a number"),
        ("spot,skew\n1%,0.1\n", "'skew' is none of the shocks"),
        ("spot,weight\n1%,0.1\n", "'weight' is none"),
        ("spot,vol (relative)\n1%,10%\n", "is none"),
        ("spot change ($),vol\n0.5,1%\n", "is none"),
        ("spot,theta shift\n1%,0.01\n", "is none"),
        ("maturity,vol\n30,1%\n", "'maturity' is none"),
        ("tenor,vol\n1M,1%\n3M,2%\n", "'tenor' is none"),
        ("DTE,vol\n30,1%\n", "'DTE' is none"),
        ("spot,spot move\n1%,2%\n", "more than one column for spot"),
        ("name,spot\na,1%\na,2%\n", "'a' is given twice"),
        ("underlying,spot\nAAA,1%\nV,2%\n", "need a scenario column"),
        ("name,comment\na,b\n", "has no shock"),
        ("spot,vol\n", "no rows"),
        ("1,2\n3,4\n", "no header row"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(hr.InputError, match=message):
        read(text)


def test_options_settle_it(read):
    text = "Kurs,vol,weight\n-10,0.5,1\n"
    options = {"columns": {"spot": "Kurs"}, "ignore": ["weight"]}
    assert stated(read(text, shock_unit="percent", **options)) == {"spot": [-0.1], "vol": [0.005]}
    assert stated(read("spot\n1.5\n", shock_unit="fraction")) == {"spot": [1.5]}


@pytest.mark.parametrize(
    "text", ["spot\n0.8\n-0.6\n0.4\n", "spot\n45%\n50%\n55%\n", "vol\n0.2\n0.22\n0.19\n"]
)
def test_small_percentages_and_levels_get_a_warning(read, text):
    assert "was read as moves of about" in read(text).warnings[0]


def test_the_sides_of_a_ladder():
    def steps(text):
        return parse_steps("spot", text, hr.ReadOptions(), []).tolist()

    assert steps("-30%:30%:7") == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    assert steps("0.1, -0.1 0") == [-0.1, 0, 0.1]
    assert steps("1bp") == [1e-4]
    for text in ("-20:20:9", "-20%:20%", "1%:2%:0", "1%:2%:5%", "a", "", "nan", "-100%,0"):
        with pytest.raises(hr.InputError, match="--spot-shocks"):
            steps(text)
