# shellcheck shell=bash
# Sourced by the other scripts. `enter LEVEL` sets up what is missing and puts it on PATH.
# LEVEL is "run" for pricing, "parquet" for pyarrow too, "solve" for FEniCSx as well, or "develop"
# for all that with the tests and linters. Messages go to standard error.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

fail() {
    echo "heston-rb: $*" >&2
    exit 2
}

# A Python that already has DOLFINx: the Docker image, or conda.
host_python() {
    local python=${HESTON_RB_PYTHON:-python3}
    "$python" - "$root" 2>/dev/null <<'PYTHON'
import importlib.util, sys
if sys.prefix.startswith(sys.argv[1] + "/.venv") or importlib.util.find_spec("dolfinx") is None:
    sys.exit(1)
print(sys.executable)
PYTHON
}

is_at_least() {
    "$1" -c "import sys; assert sys.version_info >= (3, $2)" 2>/dev/null
}

# The first Python of at least 3.MINOR.
recent_python() {
    local python candidates=(python3 python3.12 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python python3.13 python3.14 python3.11)
    [[ -z ${HESTON_RB_PYTHON:-} ]] || candidates=("$HESTON_RB_PYTHON")
    for python in "${candidates[@]}"; do
        is_at_least "$python" "$1" && "$python" -c 'import sys; print(sys.executable)' && return
    done
    return 1
}

# What the project needs, with these extras.
requirements() {
    "$venv/bin/python" - "$root/pyproject.toml" "$@" <<'PYTHON'
import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
extras = [need for extra in sys.argv[2:] for need in project["optional-dependencies"][extra]]
print(*project["dependencies"], *extras, sep="\n")
PYTHON
}

# The extension module compiles while the other packages install, and not again for more extras.
install_packages() {
    local pip=("$venv/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check) status=0
    { [[ -e $venv/built-$stamp ]] || "${pip[@]}" --no-deps --editable "$root"; } >"$venv/pip-project.log" 2>&1 &
    "${pip[@]}" --constraint "$1" --requirement "$venv/requirements.txt" >"$venv/pip.log" 2>&1 || status=1
    wait $! || status=1
    rm -f "$venv"/built-*
    ((status)) || touch "$venv/built-$stamp"
    return "$status"
}

install() {
    local level=$1 host=$2 python=$2 extras=() pins=$root/scripts/constraints.txt
    # FEniCSx's wheel and the pinned versions need 3.12, so that is preferred even for pricing.
    local minor=12 fenicsx=
    [[ $level != solve && $level != develop ]] || fenicsx=yes
    [[ -n $fenicsx && -z $host ]] || minor=11
    [[ -n $python ]] || python=$(recent_python 12 || recent_python "$minor") ||
        fail "Python 3.$minor or newer is needed: install it (python.org, pyenv install 3.12, or your package manager), or point HESTON_RB_PYTHON at one"
    echo "heston-rb: setting up $venv (once)" >&2
    # An interrupted pip can leave half a package, so start again from nothing.
    if [[ -e $venv/installing || $(cat "$venv/root" 2>/dev/null) != "$root" ]] || ! is_at_least "$venv/bin/python" "$minor"; then
        "$python" -m venv --clear "$venv" ||
            fail "cannot create a virtual environment: install Python's venv module (Debian: apt-get install python3-venv)"
    fi
    touch "$venv/installing"
    rm -f "$venv"/ready-*
    echo "$root" >"$venv/root"
    is_at_least "$venv/bin/python" 12 || pins=/dev/null
    if [[ -n $host ]]; then
        # See the host's packages, and keep its versions: DOLFINx was compiled against them.
        "$host" - >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/host.pth" <<'PYTHON'
import importlib.metadata, pathlib, site, sys
for directory in site.getsitepackages():
    print(f"import site; site.addsitedir({directory!r})")
# mpi4py looks for PyPI's MPICH only in the environment that is running.
if any(importlib.metadata.distributions(name="mpich")):
    library = str(pathlib.Path(sys.prefix, "lib"))
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})")
PYTHON
        "$host" - "$pins" >"$venv/constraints.txt" <<'PYTHON'
import importlib.metadata, sys
for line in open(sys.argv[1]):
    if not line.startswith("#") and not any(importlib.metadata.distributions(name=line.split("==")[0])):
        print(line, end="")
PYTHON
        pins=$venv/constraints.txt
    elif [[ -n $fenicsx && $(uname -sm) == "Linux x86_64" ]]; then
        extras+=(fenicsx)
    elif [[ -n $fenicsx ]]; then
        echo "heston-rb: FEniCSx has no wheel for this system. Pricing and calibration work; for the rest see docs/install.md" >&2
    fi
    [[ $level == run ]] || extras+=(parquet)
    [[ $level != develop ]] || extras+=(test lint)
    requirements ${extras[@]+"${extras[@]}"} >"$venv/requirements.txt"
    install_packages "$pins" || {
        tail -n 15 "$venv"/pip*.log >&2
        fail "pip failed: check the network and the disk space, then run this again"
    }
    # Compiling every module takes longer than installing it, and pricing imports only a few.
    if [[ -z $fenicsx ]]; then
        "$venv/bin/python" -I -c 'import heston_rb.cli.main, scipy.optimize' 2>/dev/null || true
    else
        "$venv/bin/python" -m compileall -qq -j 0 "$venv/lib" || true
    fi
    rm "$venv/installing"
    touch "$venv/ready-run-$stamp" "$venv/ready-$level-$stamp"
    [[ $level == run ]] || touch "$venv/ready-parquet-$stamp"
    [[ $level != develop ]] || touch "$venv/ready-solve-$stamp"
}

enter() {
    local host
    host=$(host_python) || host=
    venv=${HESTON_RB_VENV:-$root/.venv${host:+-host}}
    stamp=$(cat "$root/pyproject.toml" "$root/scripts/constraints.txt" "$root"/heston_rb/engines/compiled/*.[ch] <(echo "$root $host") | cksum | cut -d' ' -f1)
    if [[ ! -e $venv/ready-$1-$stamp ]]; then
        if [[ -n $(ls -A "$venv" 2>/dev/null) && ! -e $venv/pyvenv.cfg && -n ${HESTON_RB_VENV:-} ]]; then
            fail "HESTON_RB_VENV=$venv is not empty and is no virtual environment"
        fi
        (
            # Several ranks or shells may arrive at once.
            if command -v flock >/dev/null; then flock 9; fi
            [[ -e $venv/ready-$1-$stamp ]] || install "$1" "$host"
        ) 9<"$root/pyproject.toml" </dev/null >&2
    fi
    export PATH=$venv/bin:$PATH
}
