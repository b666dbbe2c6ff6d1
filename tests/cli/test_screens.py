"""What the commands show to a reader."""

import re
import tomllib

import pytest
from helpers import DATA, EQUITY, EXAMPLES, MARKET, ROOT, flags

import heston_rb as hr

FIT = DATA / "fit-v2.json"
ON_FIT = f"positions.csv --market {FIT}"
PUT = flags(type="put", strike=100, maturity=1, **MARKET, **vars(EQUITY))


@pytest.mark.parametrize("width", [60, 80, 120])
@pytest.mark.parametrize(
    "line",
    [
        "price book.csv --greeks --implied-vol",
        f"price exotics.csv --market {FIT} --tolerance 1e-3",
        f"price {ON_FIT} --engine rb",
        "calibrate skewed.csv --leverage",
        "calibrate two_chains.csv --each",
        f"risk {ON_FIT} --spot-shocks 0,5% --vol-shocks 0:10%:11",
        f"risk {ON_FIT} --underlying AAA --scenarios stresses.csv",
        f"risk {ON_FIT} --spot-shocks 5% --vol-shocks 0 --table positions",
        f"info {DATA / 'model-v1.hrb'}",
        "validate --samples 0 --fourier-samples 5",
    ],
    ids=lambda line: " ".join(word for word in line.split() if "/" not in word),
)
def test_every_command_fits_the_screen(cli, monkeypatch, line, width):
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.setenv("COLUMNS", str(width))
    assert width / 2 < max(map(len, cli(*line.split()).out.splitlines())) <= width


def test_the_example_book_has_a_line_for_each_contract(cli):
    lines = cli("price", EXAMPLES / "book.csv").out.splitlines()
    rows = cli("price", EXAMPLES / "book.csv", "--format", "json").json
    assert sum("kappa" in line for line in lines) == 2
    assert lines[-5].split()[:6] == ["synthetic-4", "put", "4500,", "in", "at", "3150"]
    for line, row in zip(lines[-8:-1], rows, strict=True):
        *_, size, price, estimate, engine, _ = line.split()
        assert (engine, float(size)) == (row["engine"], float(row["Qty"]))
        assert row["error_estimate"] <= float(estimate) <= 2 * row["error_estimate"]
        last_digit = 10.0 ** -len(price.partition(".")[2])
        assert float(price) == pytest.approx(row["price"], abs=last_digit / 2)
        assert last_digit > row["error_estimate"] / 10
    total = sum(row["position_value"] for row in rows)
    assert lines[-1].split() == ["total", f"{total:.0f}"]


def shown(cli, tmp_path, text):
    (tmp_path / "book.csv").write_text(text)
    return cli("price", tmp_path / "book.csv", *PUT).out


def test_what_differs_between_rows_is_shown_or_named(cli, tmp_path):
    header, first, _ = shown(cli, tmp_path, "spot,v0\n95,0.04\n105,0.09\n").splitlines()[-3:]
    assert dict(zip(header.split()[3:5], first.split()[4:6], strict=True)) == {
        "spot": "95",
        "v0": "0.04",
    }
    many = "".join(f"{95 + n},0.0{n + 1},{n + 1}\n" for n in range(9))
    assert "as they differ by row: v0, kappa\n" in shown(cli, tmp_path, f"spot,v0,kappa\n{many}")


def test_rows_without_a_price_have_their_messages_below(cli, tmp_path):
    out = shown(cli, tmp_path, "Ref,strike\na,-1\nb,-1\nc,90\nd,-1\ne,x\n")
    assert re.search(r"\n\nRef a to b, d: strike = -1 .*\nRef e: strike = 'x' ", out)


@pytest.mark.parametrize("header", ["engine", "row", "\x1b[2J"])
def test_a_books_own_names_displace_nothing_and_steer_no_terminal(cli, tmp_path, header):
    out = shown(cli, tmp_path, f"{header},strike\n\x1b[1m,90\n{{}},100\n")
    exact = hr.price(EQUITY, type="put", strike=100, maturity=1, **MARKET).price
    assert "\x1b" not in out
    assert out.splitlines()[-1].split()[:3] == ["{}", "put", "100"]
    assert float(out.split()[-3]) == pytest.approx(exact, abs=1e-3)


def test_a_files_own_prices_name_no_rows(cli, tmp_path):
    prices, marks = shown(cli, tmp_path, "price,strike\n777,90\n778,100\n").split("mark", 1)
    assert "777" not in prices
    assert "777" in marks


def test_the_version(cli):
    stated = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    outcome = cli("--version")
    assert (outcome.status, outcome.out, hr.__version__) == (0, f"heston-rb {stated}\n", stated)


@pytest.mark.parametrize("name", ["fit.csv", "fit.XLSX", "fit.parquet"])
def test_a_fit_saved_as_a_table_says_that_it_is_no_market(cli, tmp_path, name):
    saved = cli("calibrate", EXAMPLES / "quotes.csv", "-o", tmp_path / name)
    assert (saved.status, "--market needs -o FIT.json" in saved.err) == (0, True)
    for flag in ("--market", "--parameters"):
        assert cli("price", *PUT, flag, tmp_path / name).refused(name, "-o FIT.json")
