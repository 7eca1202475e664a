#!/usr/bin/env bash
# Build environment.yml with micromamba, and run the smoke workflow in it on a copy of the checkout.
# Both are kept in FOLDER if that is given, and otherwise removed.
# usage: scripts/check_conda.sh [FOLDER]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
command -v micromamba > /dev/null || { echo "$0 needs micromamba on PATH." >&2; exit 2; }
if [ $# -eq 0 ]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
else
    work=$(mkdir -p "$1" && cd "$1" && pwd)
fi

checkout=$(mktemp -d "$work/checkout.XXXXXX")
git -C "$root" ls-files -z | tar -C "$root" --null -T - -c | tar -C "$checkout" -x
cd "$checkout"
export MAMBA_ROOT_PREFIX="$work/mamba" LINRESP_CACHE_DIR="$checkout/cache"
micromamba create --yes --quiet --no-pyc --file environment.yml
micromamba run --name linresp snakemake --cores all --configfile config/smoke.yaml
