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

needs_fenicsx() {
    [[ $1 == solve || $1 == develop ]]
}

# Several ranks or shells may arrive at once.
one_at_a_time() {
    (
        if command -v flock >/dev/null; then flock 9; fi
        "$@"
    ) 9<"$root/pyproject.toml" </dev/null >&2
}

conda_prefix=${HESTON_RB_VENV:-$root/.venv}-conda
[[ $conda_prefix == /* ]] || conda_prefix=$PWD/$conda_prefix

conda_tool() {
    # conda's Python cannot compile forms from a path with a space.
    [[ $conda_prefix != *[[:space:]]* ]] || return 1
    type -P micromamba || type -P mamba || type -P conda
}

# make_conda PREFIX MARK: conda-forge's FEniCSx, unless the file MARK says that it is complete.
make_conda() {
    local prefix=$1 log=$1.log
    [[ ! -e $2 ]] || return 0
    [[ ! -e $prefix || -e $log ]] || fail "$prefix is in the way: these scripts did not make it"
    echo "heston-rb: setting up conda-forge's FEniCSx in $prefix (once)" >&2
    rm -rf "$prefix"
    mkdir -p "$(dirname "$prefix")"
    # conda would add Anaconda's own channels. The usual "nodefaults" fails behind some mirrors.
    CONDA_DEFAULT_CHANNELS=conda-forge "$(conda_tool)" env create --yes --prefix "$prefix" --file "$root/docker/environment.yml" >"$log" 2>&1 || {
        tail -n 15 "$log" >&2
        fail "$(conda_tool) failed: check the network and the disk space, then run this again. To do without it, point HESTON_RB_PYTHON at a Python 3.12"
    }
    touch "$2"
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
    ! needs_fenicsx "$level" || fenicsx=yes
    [[ -n $fenicsx && -z $host ]] || minor=11
    [[ -n $python ]] || python=$(recent_python 12 || recent_python "$minor") ||
        fail "Python 3.$minor or newer is needed: install it (python.org, pyenv install 3.12, or your package manager), or point HESTON_RB_PYTHON at one"
    echo "heston-rb: setting up $venv (once)" >&2
    # An interrupted pip can leave half a package, so start again from nothing.
    if [[ -e $venv/installing || $(cat "$venv/root" 2>/dev/null) != "$root $host" ]] || ! is_at_least "$venv/bin/python" "$minor"; then
        "$python" -m venv --clear "$venv" ||
            fail "cannot create a virtual environment: install Python's venv module (Debian: apt-get install python3-venv)"
    fi
    touch "$venv/installing"
    rm -f "$venv"/ready-*
    echo "$root $host" >"$venv/root"
    is_at_least "$venv/bin/python" 12 || pins=/dev/null
    if [[ -n $host ]]; then
        "$host" "$root/scripts/on_host.py" paths >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/host.pth"
        "$host" "$root/scripts/on_host.py" pins "$pins" >"$venv/constraints.txt"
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
    [[ -z $host ]] || "$venv/bin/python" "$root/scripts/on_host.py" launchers "$venv/requirements.txt"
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

install_unless_ready() {
    [[ -e $venv/ready-$1-$stamp ]] || install "$@"
}

# DOLFINx is the host's if it has one, else conda-forge's if a tool can fetch that, else PyPI's wheel.
enter() {
    local host conda=$conda_prefix made
    # Such an environment cannot be moved.
    made=$conda/ready-$(cat "$root/docker/environment.yml" <(echo "$conda") | cksum | cut -d' ' -f1)
    host=$(host_python) || host=
    if [[ -z $host && -z ${HESTON_RB_PYTHON:-} ]]; then
        if [[ ! -e $made ]] && needs_fenicsx "$1" && conda_tool >/dev/null; then
            one_at_a_time make_conda "$conda" "$made"
        fi
        if [[ -e $made ]]; then
            host=$conda/bin/python
            # It has mpirun and the compiler.
            export PATH=$conda/bin:$PATH
        fi
    fi
    venv=${HESTON_RB_VENV:-$root/.venv${host:+-host}}
    stamp=$(cat "$root/pyproject.toml" "$root/scripts/constraints.txt" "$root/docker/environment.yml" "$root"/heston_rb/engines/compiled/*.[ch] <(echo "$root $host") | cksum | cut -d' ' -f1)
    if [[ ! -e $venv/ready-$1-$stamp ]]; then
        if [[ -n $(ls -A "$venv" 2>/dev/null) && ! -e $venv/pyvenv.cfg && -n ${HESTON_RB_VENV:-} ]]; then
            fail "HESTON_RB_VENV=$venv is not empty and is no virtual environment"
        fi
        one_at_a_time install_unless_ready "$1" "$host"
    fi
    export PATH=$venv/bin:$PATH
}
