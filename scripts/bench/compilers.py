"""The extension module as GCC and Clang build it, with the flags of pyproject.toml, and numpy."""

import shutil
import subprocess
import sysconfig
import tempfile
import tomllib
from collections.abc import Iterator
from functools import partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from common import DOCS, Table, Work, random_sets, taking_turns
from european import Surface
from exotics import SINGLES

import heston_rb as hr
from heston_rb.engines import compiled

COMPILERS, TURNS = ("gcc", "clang"), 60


def _built(compiler: str, folder: Path) -> Any:
    root, target = DOCS.parent, folder / f"{compiler}.so"
    project = tomllib.loads((root / "pyproject.toml").read_text())
    (module,) = project["tool"]["setuptools"]["ext-modules"]
    flags = [
        "-shared",
        "-fPIC",
        f"-I{sysconfig.get_path('include')}",
        *module["extra-compile-args"],
    ]
    line = [compiler, *flags, *module["sources"], *module["extra-link-args"], "-o", target]
    subprocess.run(line, cwd=root, check=True)
    spec = spec_from_file_location("_kernels", target)
    assert spec
    return module_from_spec(spec)


def _with_module(kernels: Any, work: Work, parameters: hr.HestonParameters) -> None:
    installed, compiled.kernels = compiled.kernels, kernels
    work(parameters)
    compiled.kernels = installed


def tables() -> Iterator[Table]:
    surface = Surface(100, 20)
    jobs = {f"2,000 Europeans, `{name}`": surface.ours(engine=name) for name in ("rb", "fourier")}
    jobs |= {name: SINGLES[name].ours() for name in ("American put", "Bermudan put")}
    with tempfile.TemporaryDirectory() as scratch:
        modules = {name: _built(name, Path(scratch)) for name in filter(shutil.which, COMPILERS)}
    modules["no compiler"] = None
    table = Table("compilers", ["Job", *(f"{name}, ms" for name in modules)])
    hr.set_threads(1)
    for job, work in jobs.items():
        runs = {name: partial(_with_module, module, work) for name, module in modules.items()}
        # This unpacks the patches.
        list(map(work, random_sets(TURNS)))
        table.add(job, *(run.ms for run in taking_turns(runs, random_sets(TURNS)).values()))
    hr.set_threads(None)
    yield table
