"""The whole command, on one price and on large synthetic books."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import COMMAND, Table, duel, random_sets, watched

import heston_rb as hr
from heston_rb.finance.parameters import HESTON_NAMES

ONE = (
    "--type call --spot 100 --strike 100 --maturity 1 --rate 0.03 "
    "--v0 0.04 --kappa 2 --theta 0.04 --sigma 0.5 --rho -0.7"
)
# The columns exercise, upper and cash_dividends. Two in five contracts of a mixed book are plain.
STYLES = ("european,,", "european,,", "american,,", "american,,0.2:0.5 0.7:0.5", "european,135,")


def write_book(path: Path, rows: int, underlyings: int, mixed: bool, is_held: bool = False) -> Path:
    """Each underlying has its own parameters. A mixed book has listed strikes and maturities.

    One that `is_held` also has names and quantities.
    """
    random = np.random.default_rng(0)
    sets = [",".join(f"{v:.5f}" for v in vars(p).values()) for p in random_sets(underlyings)]
    columns = (
        random.choice(["call", "put"], rows),
        5 * random.integers(16, 25, rows) if mixed else random.uniform(70, 130, rows),
        random.choice([0.1, 0.25, 0.5, 1.0], rows) if mixed else random.uniform(0.05, 2, rows),
        random.integers(0, underlyings, rows),
        random.choice(STYLES, rows),
    )
    with path.open("w") as file:
        names = ",".join(
            [
                *HESTON_NAMES,
                *["exercise,upper,cash_dividends"] * mixed,
                *["underlying,quantity"] * is_held,
            ]
        )
        file.write(f"type,spot,strike,maturity,rate,dividend,{names}\n")
        for kind, strike, maturity, owner, style in zip(*columns, strict=True):
            rest = f"{sets[owner]},{style}" if mixed else sets[owner]
            rest += f",U{owner},{random.integers(-50, 51)}" if is_held else ""
            file.write(f"{kind},100,{strike:.2f},{maturity:.4f},0.03,0.01,{rest}\n")
    return path


def _on_threads(threads: int, price: Callable[[], object], _: None) -> None:
    hr.set_threads(threads)
    price()
    hr.set_threads(None)


def _threads(path: Path) -> Table:
    """The pricing alone. Long solves are nearly all compiled, so they show what the cores allow."""
    mixed = hr.read_book(write_book(path, 3000, 30, mixed=True))
    strikes = np.linspace(95, 105, 40)
    barriers = hr.Book(type="call", spot=100, strike=strikes, maturity=1, rate=0.03, upper=130)
    jobs: dict[str, Callable[[], object]] = {
        "3,000 mixed rows": mixed.price,
        "40 long solves": partial(barriers.price, random_sets(1)[0], tolerance=2e-6),
    }
    table = Table("threads", ["Job", "One thread, ms", "Two, ms", "Times faster"])
    for name, job in jobs.items():
        one, two = duel(partial(_on_threads, 1, job), partial(_on_threads, 2, job), [None] * 7)
        table.add(name, one.ms, two.ms, one.ms / two.ms)
    return table


def tables() -> Iterator[Table]:
    table = Table("command", ["Job", "Seconds", "Peak MB"])
    table.add("One contract", *min(watched([*COMMAND, "price", *ONE.split()]) for _ in range(3)))
    books = {
        "A million Europeans on 1,000 underlyings": (1_000_000, 1000, False),
        "10,000 mixed rows on 100 underlyings": (10_000, 100, True),
        "100,000 mixed rows on 100 underlyings": (100_000, 100, True),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for name, size in books.items():
            book = write_book(Path(scratch, "book.csv"), *size)
            table.add(name, *watched([*COMMAND, "price", book, "-o", Path(scratch, "out.csv")]))
        yield from (table, _threads(Path(scratch, "book.csv")))
