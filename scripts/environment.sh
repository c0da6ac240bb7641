#!/bin/sh
# Makes a virtual environment with this checkout installed in it. The Makefile calls it.
#
#   environment.sh plain VENV EXTRAS   without GNU Radio
#   environment.sh radio VENV EXTRAS   with the distribution's GNU Radio, or fails
#   environment.sh best  VENV EXTRAS   as radio where that is installed, or else as plain
set -eu
mode=$1 venv=$2 extras=$3
python=${PYTHON:-python3}
system_python=${SYSTEM_PYTHON:-/usr/bin/python3}

numpy=numpy options=
if [ "$mode" != plain ]; then
    # GNU Radio imports only under the distribution's Python, beside the NumPy it was built for.
    if major=$("$system_python" -s -c 'import gnuradio.gr, numpy; print(numpy.__version__[0])' 2>/dev/null); then
        python=$system_python options=--system-site-packages numpy="numpy==$major.*"
        grep -qs 'include-system-site-packages = true' "$venv/pyvenv.cfg" || options="$options --clear"
    elif [ "$mode" = radio ]; then
        echo "$system_python cannot import GNU Radio. Install GNU Radio 3.10 with your package" \
            "manager, and set SYSTEM_PYTHON if it belongs to another Python." >&2
        exit 1
    else
        echo "GNU Radio is not installed, so the radio tests will be skipped. 'make radio' installs it." >&2
    fi
fi

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' || {
    echo "$python is missing or older than 3.10. Name another, as in: make PYTHON=python3.12" >&2
    exit 1
}
case "$options" in *--clear) rebuild=yes ;; *) rebuild= ;; esac
installer="$venv/bin/python" pip=
if [ "$mode" = plain ] && [ ! -e "$venv" ] && "$python" -m pip --help 2>/dev/null | grep -q -- '--python ' &&
    "$python" -m venv --without-pip "$venv"; then
    installer=$python pip=pip # along with the rest, which is quicker than venv's own way
elif [ -n "$rebuild" ] || [ ! -x "$venv/bin/pip" ]; then
    # Debian ships venv's pip apart; another pip can stand in for it without root.
    "$python" -m venv $options "$venv" >/dev/null 2>&1 ||
        { "$python" -m venv $options --without-pip "$venv" &&
            "$python" -m pip --python "$venv/bin/python" install -q pip; } || {
        echo "$python cannot make a virtual environment. Run: sudo apt-get install python3-venv" >&2
        exit 1
    }
fi

stamp="$venv/installed-$extras"
if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing aoi-testbed[$extras] in $venv"
    # Compiling every module is half of pip's time. Python compiles those that it imports, if it may.
    [ -n "${PYTHONDONTWRITEBYTECODE:-}" ] && bytecode= || bytecode=--no-compile
    install() { "$installer" -m pip ${pip:+--python "$venv/bin/python"} install -q $bytecode "$@"; }
    if [ -n "$pip" ]; then # pip keeps to one core, so the kernels are compiled beside it
        install numba msgspec pyyaml
        "$venv/bin/python" -m sim_backend.fill_cache >/dev/null 2>&1 & # what it misses, a run compiles
    fi
    install -e ".[$extras]" "$numpy" $pip
    cp pyproject.toml "$stamp"
    wait
fi
