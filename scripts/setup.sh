#!/usr/bin/env bash
# Make .venv with rbtofe and all that it needs. Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ $(uname -sm) != "Linux x86_64" ]]; then
    echo "The DOLFINx wheels are for Linux on x86-64. See docs/install.md for other routes." >&2
    exit 1
fi

recent='import sys; sys.exit(sys.version_info < (3, 12))'
complete='import ensurepip, pathlib, sys, sysconfig
sys.exit(not pathlib.Path(sysconfig.get_path("include"), "Python.h").exists())'

# Print the first interpreter of 3.12 or later that also passes the check given.
find_python() {
    local candidates=(python3 python3.12 python3.13 python3.14) candidate
    candidates+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3)
    candidates+=("$HOME"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3)
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        if "$candidate" -c "$recent" 2>/dev/null && "$candidate" -c "$1" 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

if ! .venv/bin/python -c "import pip; $recent" 2>/dev/null; then
    if ! python=$(find_python "$complete"); then
        if python=$(find_python pass); then
            name=$("$python" -c 'import sys; print("python3.%d" % sys.version_info[1])')
            bash scripts/system-packages.sh "$name-venv" "$name-dev"
        elif ! command -v python3 >/dev/null; then
            bash scripts/system-packages.sh python3 python3-venv python3-dev ca-certificates
        fi
        if ! python=$(find_python "$complete"); then
            echo "rbtofe needs Python 3.12 or later, with venv and its headers. Install one" >&2
            echo "(pyenv install 3.12, say), or name yours: make demo PYTHON=/path/to/python" >&2
            exit 1
        fi
    fi
    echo "Making .venv with $("$python" --version)."
    "$python" -m venv --clear .venv
fi

bash scripts/system-packages.sh

if ! cmp -s pyproject.toml .venv/installed.toml; then
    echo "Installing rbtofe, DOLFINx, PETSc, MPICH, Gmsh, Mmg and PyVista. This takes a minute or two."
    .venv/bin/python -m pip install --quiet --editable '.[wheels,dev]'
    cp pyproject.toml .venv/installed.toml
fi
