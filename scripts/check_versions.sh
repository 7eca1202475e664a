#!/usr/bin/env bash
# Run the tests on the newest Python with the newest libraries, or at the floors in pyproject.toml.
# Set PYTHON to choose the interpreter. The environment is kept, in .venv.newest or .venv.floors.
# usage: scripts/check_versions.sh newest|floors [PYTEST ARGUMENT...]
set -euo pipefail
cd "$(dirname "$0")/.."
mode=${1:-}
if [ "$mode" != newest ] && [ "$mode" != floors ]; then
    echo "usage: $0 newest|floors [PYTEST ARGUMENT...]" >&2
    exit 2
fi
shift
venv=$PWD/.venv.$mode

# The newest Python on PATH that runs. The floors take the oldest allowed, for which they have wheels.
find_python() {
    local oldest order=-rn name minor
    oldest=$(sed -n 's/^requires-python = ">=3\.\([0-9]*\).*/\1/p' pyproject.toml)
    [ "$mode" = newest ] || order=-n
    for name in $(compgen -c python | grep -E '^python(3(\.[0-9]+)?)?$' | sort -u); do
        if minor=$("$name" -c 'import sys; assert sys.version_info[0] == 3; print(sys.version_info[1])' \
            2>/dev/null) && [ "$minor" -ge "$oldest" ]; then
            echo "$minor $name"
        fi
    done | sort "$order" | sed -n '1s/.* //p'
}

python=${PYTHON:-$(find_python)}
if [ -z "$python" ]; then
    echo "No Python on PATH is new enough for pyproject.toml; set PYTHON to one that is." >&2
    exit 2
fi

requirements=$("$python" - "$mode" <<'PYTHON'
import re
import sys
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
libraries, tools = project["dependencies"] + extras["workflow"], extras["dev"]
if sys.argv[1] == "floors":
    libraries = [entry.replace(">=", "==") for entry in libraries]
    # A tool is held to its floor's series, since the versions of stubs end in a date.
    tools = [re.sub(r">=([\d.]+)", r"==\1.*", entry) for entry in tools]
print(*libraries, *tools, sep="\n")
PYTHON
)

# The stamp is written last, so an interrupted install starts afresh.
wanted=$(echo "$venv"; "$python" -VV; echo "$requirements")
if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ]; then
    "$python" -m venv --clear "$venv"
fi
install=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
echo "$requirements" > "$venv/requirements.txt"
"${install[@]}" --upgrade --upgrade-strategy eager --requirement "$venv/requirements.txt"
"${install[@]}" --no-deps --no-build-isolation --editable .
echo "$wanted" > "$venv/installed"

export VIRTUAL_ENV="$venv" PATH="$venv/bin:$PATH"
python --version
python -m pip freeze --exclude-editable | grep -iE "^($(echo "$requirements" | sed 's/[<>=].*//; s/-/[-_]/g' | paste -sd '|' -))=="
exec python -m pytest "$@"
