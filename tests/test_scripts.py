"""scripts/run, with a stand-in for pip so that nothing is downloaded."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from helpers import ROOT

FAKE_PIP = """
import os, pathlib, sys
if os.environ.get("PIP_FAILS"):
    sys.exit("no network")
needs = ["itself"] if "--editable" in sys.argv else pathlib.Path(sys.argv[-1]).read_text().split()
with open(os.environ["PIP_CALLS"], "a") as log:
    log.write(" ".join(needs) + "\\n")
launcher = pathlib.Path(sys.prefix, "bin", "heston-rb")
launcher.write_text('#!/bin/sh\\necho "$PWD $* $PYTHONPATH"\\n')
launcher.chmod(0o755)
"""


@pytest.fixture
def run(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "a checkout/scripts")
    shutil.copytree(ROOT / "heston_rb/engines", tmp_path / "a checkout/heston_rb/engines")
    shutil.copytree(ROOT / "docker", tmp_path / "a checkout/docker")
    shutil.copy(ROOT / "pyproject.toml", tmp_path / "a checkout")
    (tmp_path / "site/pip").mkdir(parents=True)
    (tmp_path / "site/pip/__init__.py").touch()
    (tmp_path / "site/pip/__main__.py").write_text(FAKE_PIP)
    (tmp_path / "calls").touch()
    base = {
        "PATH": os.environ["PATH"],
        "HOME": str(tmp_path),
        "PYTHONPATH": str(tmp_path / "site"),
        "PIP_CALLS": str(tmp_path / "calls"),
    }

    def script(*arguments, **environment):
        line = [tmp_path / "a checkout/scripts/run", *(arguments or ["price", "book.csv"])]
        return subprocess.run(
            line, cwd=tmp_path, env=base | environment, capture_output=True, text=True
        )

    return script


def test_an_installed_dolfinx_is_used_and_an_interrupted_set_up_recovers(run, tmp_path):
    # The image finds DOLFINx through these.
    host = {name: os.environ.get(name, "") for name in ("PYTHONPATH", "LD_LIBRARY_PATH")}
    path = f"{tmp_path / 'site'}:{host['PYTHONPATH']}".rstrip(":")
    host |= {"PYTHONPATH": path, "HESTON_RB_PYTHON": sys.executable}
    failed = run(**host, PIP_FAILS="1")
    assert (failed.returncode, failed.stdout) == (2, "")
    assert "run this again" in failed.stderr
    first, second = run(**host), run(**host)
    assert first.stdout == second.stdout == f"{tmp_path} price book.csv {path}\n"
    assert second.stderr == ""
    others, own = sorted((tmp_path / "calls").read_text().splitlines())
    assert (own, "numpy" in others, "dolfinx" in others) == ("itself", True, False)
    venv = tmp_path / "a checkout/.venv-host"
    assert "numpy==" not in (venv / "constraints.txt").read_text()
    subprocess.run(
        [venv / "bin/python", "-c", "from mpi4py import MPI; import dolfinx"], check=True
    )


def test_extras_are_added_when_a_command_first_needs_them(run, tmp_path):
    plain = tmp_path / "plain"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", plain], check=True)
    if subprocess.run([plain / "bin/python", "-c", "import dolfinx"], env={}).returncode == 0:
        pytest.skip("every Python here has DOLFINx")
    commands = ["price a.csv", "calibrate a.csv", "price a.parquet", "build a", "price a.parquet"]
    for command in [*commands, "validate a"]:
        assert run(*command.split(), HESTON_RB_PYTHON=str(plain / "bin/python")).returncode == 0
    calls = (tmp_path / "calls").read_text().splitlines()
    assert calls.count("itself") == 1
    extras = [re.findall("dolfinx|pyarrow", call) for call in calls if call != "itself"]
    assert extras == [[], ["pyarrow"], ["dolfinx", "pyarrow"]]


FAKE_CONDA = """#!/bin/sh
echo "conda $*" >>"$PIP_CALLS"
[ -z "$CONDA_FAILS" ] || {{ mkdir -p "$5/half"; echo "no network"; exit 1; }}
exec {python} -m venv --without-pip "$5"
"""


@pytest.fixture
def with_conda(tmp_path):
    """The environment of a shell that has a conda tool, and a Python without DOLFINx."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "plain"], check=True)
    tools = tmp_path / "plain/bin"
    if subprocess.run([tools / "python", "-c", "import dolfinx"], env={}).returncode == 0:
        pytest.skip("every Python here has DOLFINx")
    (tools / "micromamba").write_text(FAKE_CONDA.format(python=sys.executable))
    (tools / "micromamba").chmod(0o755)
    return {"PATH": f"{tools}:/usr/bin:/bin"}


def test_a_conda_tool_gives_fenicsx_when_a_command_first_needs_it(run, with_conda, tmp_path):
    path = with_conda | {"HESTON_RB_VENV": str(tmp_path / "no-space")}
    assert run("price", "a.csv", **path).returncode == 0
    assert "conda" not in (tmp_path / "calls").read_text()
    failed = run("build", "a", **path, CONDA_FAILS="1")
    assert (failed.returncode, "HESTON_RB_PYTHON" in failed.stderr) == (2, True)
    assert [run(command, "a", **path).returncode for command in ("build", "validate")] == [0, 0]
    calls = (tmp_path / "calls").read_text()
    assert (calls.count("docker/environment.yml"), "dolfinx" in calls) == (2, False)
    assert not list(tmp_path.rglob("half"))


def test_a_path_with_a_space_takes_the_wheel(run, with_conda, tmp_path):
    assert run("build", "a", **with_conda).returncode == 0
    calls = (tmp_path / "calls").read_text()
    assert ("conda" in calls, "dolfinx" in calls) == (False, True)


def test_a_command_that_the_host_has_runs_with_our_packages(tmp_path):
    """The DOLFINx image has a pytest, so pip writes none for our environment."""
    venv = tmp_path / "an environment"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    (tmp_path / "needs").write_text("pytest>=8\nnot-installed\n")
    (tmp_path / "test_it.py").write_text(
        f"import sys\ndef test_it(): assert sys.prefix == {str(venv)!r}"
    )
    host = {"cwd": tmp_path, "env": {"PYTHONPATH": str(Path(pytest.__file__).parents[1])}}
    script = ROOT / "scripts/on_host.py"
    subprocess.run([venv / "bin/python", script, "launchers", "needs"], check=True, **host)
    assert b"1 passed" in subprocess.check_output([venv / "bin/pytest", "test_it.py"], **host)


def test_a_missing_python_says_how_to_get_one(run):
    outcome = run(HESTON_RB_PYTHON="/no/such/python")
    assert outcome.returncode == 2
    assert "pyenv install 3.12" in outcome.stderr


def test_a_wheel_would_hold_every_package():
    """The tests run on the checkout, where one that is not listed imports all the same."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for path in (ROOT / "heston_rb").rglob("*.py")}
    assert set(listed) == {"heston_rb.forms", *(".".join(folder.parts) for folder in folders)}


def test_no_two_vectorised_functions_share_a_name():
    """Clang would not link them, though they are static."""
    sources = "".join(path.read_text() for path in (ROOT / "heston_rb").rglob("compiled/*.c"))
    names = re.findall(r"VECTORISED\s[^(;]*?(\w+)\(", sources)
    assert len(names) > 10
    assert sorted(names) == sorted(set(names))
