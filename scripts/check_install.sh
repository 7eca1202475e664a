#!/usr/bin/env bash
# Install linresp into a clean environment, and use it away from the checkout.
# usage: scripts/check_install.sh wheel|git [PYTHON]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source=${1:?usage: $0 wheel|git [PYTHON]}
python=${2:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$python" -m venv "$work/env"
if [ "$source" = wheel ]; then
    "$work/env/bin/pip" wheel --quiet --no-deps --wheel-dir "$work" "$root"
    package=$(echo "$work"/linresp-*.whl)
else
    package="git+file://$root"
fi
"$work/env/bin/pip" install --quiet --no-compile "$package"

cd "$work"
export LINRESP_CACHE_DIR="$work/cache"
env/bin/linresp example cosine > model.yaml
env/bin/linresp estimate model.yaml --step 0.01 --horizon 10 --samples 1e5 --json --plot plot.png > out.json
env/bin/python - <<'PYTHON'
import importlib.resources
import importlib.util
import json
import sys

import linresp

assert importlib.util.find_spec("snakemake") is None, "the library must not need Snakemake"
assert importlib.resources.files("linresp").joinpath("py.typed").is_file()
(printed,) = json.load(open("out.json"))["responses"]
sampled = linresp.estimate("model.yaml", step=0.01, horizon=10, samples=1e5).response()
exact = linresp.reference("model.yaml", step=0.01, horizon=10).response()
assert sampled.value == printed["value"]
assert abs(sampled.value - exact.value) < 4 * sampled.stderr
print(f"Python {sys.version.split()[0]}: {sampled.value:.4f} ± {sampled.stderr:.4f}, exact {exact.value:.4f}")
PYTHON
