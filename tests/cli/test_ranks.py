"""The commands that share their work under mpirun or srun."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from helpers import DATA, EQUITY, EXAMPLES, MARKET, flags, mpirun, without_fenicsx

import heston_rb as hr
from heston_rb.base.launcher import launch
from heston_rb.engines.spectral import jobs

ONE = flags(type="put", strike=100, maturity=1, **MARKET, **vars(EQUITY))
SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


def launched(ranks, *arguments, code="", **options):
    """Without FEniCSx, as with the `mpi` extra alone."""
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx_solver', 'dolfinx', 'petsc4py']))\n"
        f"{code}\nfrom heston_rb.cli.main import main; main()"
    )
    line = [*mpirun(ranks), sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=120, **options)


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    path = tmp_path_factory.mktemp("book") / "book.csv"
    styles = ("european,", "european,", "american,", "european,125")
    rows = (
        f"U{n % 3},put,{90 + n % 5 * 5},{0.2 + n % 3 / 4},{styles[n % 4]},{n - 40}"
        for n in range(99)
    )
    path.write_text(
        "underlying,type,strike,maturity,exercise,upper,quantity\n" + "\n".join(rows) + "\n"
    )
    return path, *flags(**MARKET, **vars(EQUITY))


# Each rank says how many spectral solves it made.
COUNTING = """
import atexit, os
from heston_rb.engines.spectral import jobs
solves, solve = [], jobs.solve
jobs.solve = lambda *arguments: solves.append(1) or solve(*arguments)
atexit.register(lambda: os.write(2, f"solves {len(solves)}\\n".encode()))
"""


@pytest.mark.parametrize(
    "command", [("price",), ("risk", "--table", "ladder", "--vol-shocks", "0,1bp,2%")]
)
def test_two_ranks_share_the_solves_and_give_the_results_of_one(cli, held, command, monkeypatch):
    options = (*held[1:], *command[1:], "--format", "csv")
    shared = launched(2, command[0], "-", *options, code=COUNTING, input=held[0].read_text())
    solves, solve = [], jobs.solve
    monkeypatch.setattr(jobs, "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    assert shared.stdout == cli(command[0], held[0], *options).out
    counts = [
        int(line.split()[1]) for line in shared.stderr.splitlines() if line.startswith("solves")
    ]
    assert (min(counts) > 0, sum(counts)) == (True, len(solves))


def test_two_ranks_fit_each_underlying_as_one_does(tmp_path):
    shared = launched(
        2, "calibrate", EXAMPLES / "two_chains.csv", "--each", "-o", tmp_path, "--format", "json"
    )
    alone = hr.calibrate_each(EXAMPLES / "two_chains.csv")
    for shown, fit in zip(json.loads(shared.stdout), alone, strict=True):
        stored = hr.load_fit(tmp_path / f"{shown['underlying']}_2026-01-05.json")
        assert stored.parameters == fit.parameters


@pytest.mark.parametrize("error", ["MemoryError('no room')", "KeyError('no room')"])
def test_a_failing_rank_ends_the_job_with_one_message(held, error):
    code = f"""
import os
from heston_rb.pricing.risk import revaluation
def fail(*_):
    raise {error}
if "1" in (os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK")):
    revaluation.Revaluation.of_lot = fail
"""
    ended = launched(2, "risk", *held, "--spot-shocks", "1%", "--vol-shocks", "0", code=code)
    assert (ended.returncode > 0, ended.stdout) == (True, "")
    # From Python 3.13 on, a traceback also quotes the line that raises.
    assert ended.stderr.replace(f"raise {error}", "").count("no room") == 1


def test_ranks_without_mpi4py_work_alone_and_say_so(cli, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.warns(UserWarning, match=r"heston-rb\[mpi\]"):
        assert cli("price", *ONE).status == 0


def in_own_folders(tmp_path, *arguments):
    """Each rank runs in the folder of its number, which also stands for RANK in the arguments."""
    code = (
        "import os, sys; from heston_rb.base.launcher import launch; rank = str(launch().rank)\n"
        "os.chdir(rank); sys.argv = [text.replace('RANK', rank) for text in sys.argv]\n"
        "from heston_rb.cli.main import main; main()"
    )
    line = [*mpirun(2), sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=120, cwd=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("price", "../RANK/book.csv", *ONE[6:]), "the argument book"),
        (("price", "book.csv", *ONE[6:]), "the content of book.csv"),
        (("price", "book.csv", *ONE[6:], "--engine", "fem"), "the content of book.csv"),
        (("price", *ONE, "--upper", "13RANK"), "the argument upper"),
        (("price", *ONE, "--model", "model.hrb"), "the content of model.hrb"),
        (("risk", *ONE, "--quantity", 1, "--scenarios", "moves.csv"), "the content of moves.csv"),
        (("build", "config.toml", "-o", "model"), "the config"),
    ],
)
def test_ranks_with_different_inputs_are_refused(tmp_path, arguments, words):
    for rank in (0, 1):
        (folder := tmp_path / str(rank)).mkdir()
        rows = [f"put,{90 + rank},{maturity},american" for maturity in (0.5, 1, 2)]
        (folder / "book.csv").write_text("\n".join(["type,strike,maturity,exercise", *rows]))
        (folder / "moves.csv").write_text(f"spot\n-{rank + 1}%\n")
        shutil.copy(DATA / f"model-v{rank + 1}.hrb", folder / "model.hrb")
        shutil.copy(DATA / ("tiny.toml", "tiny-certified.toml")[rank], folder / "config.toml")
    ended = in_own_folders(tmp_path, *arguments)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert ended.stderr.count(f"ranks 0 and 1 differ in {words}") == 1


def test_pythons_fem_engine_refuses_ranks_with_different_contracts():
    code = f"""
import heston_rb as hr
from heston_rb.base.launcher import launch
terms = dict(type="put", strike=100 + launch().rank, maturity=1, **{MARKET})
print(hr.price(hr.HestonParameters(**{vars(EQUITY)}), engine="fem", **terms).price)
"""
    line = [*mpirun(2), sys.executable, "-c", code]
    ended = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert ended.returncode != 0
    assert "ranks 0 and 1 differ in the contracts" in ended.stderr


@pytest.mark.parametrize("rank", [0, 1])
def test_an_interrupt_of_one_rank_ends_the_job(held, rank):
    code = f"""
import signal
from heston_rb.base.launcher import launch
from heston_rb.engines.spectral import jobs
if launch().rank == {rank}:
    jobs.solve = lambda *_: signal.raise_signal(signal.SIGINT)
"""
    ended = launched(2, "price", *held, code=code)
    assert ended.returncode != 0
    assert "Traceback" not in ended.stderr
    assert "american" not in ended.stdout


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, (0, 1)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, (0, 1)),  # the script of sbatch
        (SRUN, (0, 4)),
        (SRUN | {"SLURM_PROCID": "3"}, (3, 4)),
        (SRUN | {"SLURM_PTY_PORT": "40405"}, (0, 1)),
        # An mpirun or an srun that is typed into that shell inherits its variables.
        (SRUN | {"SLURM_PTY_PORT": "40405", "PMI_RANK": "1", "PMI_SIZE": "2"}, (1, 2)),
        (SRUN | {"SLURM_PTY_PORT": "40405", "PMIX_RANK": "0"}, (0, 4)),
        (SRUN | {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "1"}, (0, 1)),
    ],
)
def test_the_launchers_variables_give_the_rank(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert launch() == expected


def test_tasks_that_work_alone_print_once_and_each_write_their_own_file(tmp_path, monkeypatch):
    for name, value in SRUN.items():
        monkeypatch.setenv(name, value)
    first = without_fenicsx("price", *ONE)
    assert "put" in first.stdout
    assert "only the first prints" in first.stderr
    monkeypatch.setenv("SLURM_PROCID", "2")
    third = without_fenicsx("price", *ONE)
    assert (third.returncode, third.stdout, third.stderr) == (0, "", "")
    without_fenicsx("price", *ONE, "-o", tmp_path / "own.csv")
    with (tmp_path / "redirected.csv").open("w") as file:
        line = [sys.executable, "-m", "heston_rb", "price", *map(str, ONE), "--format", "csv"]
        subprocess.run(line, stdout=file, check=True)
    assert "put" in (tmp_path / "own.csv").read_text() == (tmp_path / "redirected.csv").read_text()
