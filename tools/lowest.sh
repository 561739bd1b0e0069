#!/usr/bin/env bash
# Installs the lowest versions that settings.ini allows, on the lowest Python, and runs the readers and some fits.
# It needs uv, and downloads several GB for torch. PYTHON names another interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

place="$(mktemp -d)"
trap 'rm -rf "$place"' EXIT
uv venv -q --python "${PYTHON:-3.10}" "$place/venv"
export VIRTUAL_ENV="$place/venv" OMP_NUM_THREADS=1 NUMBA_CACHE_DIR="$place/cache"
uv pip install -q --resolution lowest-direct --only-binary :all: -r <(
  python3 - <<'PY'
from configparser import ConfigParser

(settings := ConfigParser()).read("settings.ini")
extras = "vi notebooks parquet edf nwb cluster".split()
print(settings["requirements"]["install"], *(settings["extras"][one] for one in extras))
PY
)
uv pip freeze >"$place/lowest.txt"
uv pip install -q -c "$place/lowest.txt" pytest pytest-xdist hypothesis polars
uv pip install -q --no-deps -e .
"$place/venv/bin/python" -m pytest -q -n 2 -p no:cacheprovider \
  tests/test_{reading,ordinary_files,tables,formats,calendars,frames,command,old_files,auto,sweeps,mtf}.py "$@"
