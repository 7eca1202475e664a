#!/usr/bin/env bash
# Run the quick tests on Linux for ARM, under emulation, with the libraries of requirements.lock.
# It needs micromamba, a Python with pip, and Debian's qemu-user-static and libc6-arm64-cross.
# Set QEMU_LD_PREFIX if ARM's C library is elsewhere. The environment is kept in FOLDER.
# usage: scripts/check_arm.sh [FOLDER [PYTEST ARGUMENT...]]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
for program in micromamba qemu-aarch64-static python3; do
    command -v "$program" > /dev/null || { echo "$0 needs $program on PATH." >&2; exit 2; }
done
export QEMU_LD_PREFIX=${QEMU_LD_PREFIX:-/usr/aarch64-linux-gnu}
[ -d "$QEMU_LD_PREFIX/lib" ] || { echo "ARM's C library is not in $QEMU_LD_PREFIX." >&2; exit 2; }
work=$(mkdir -p "${1:-$root/.venv.arm}" && cd "${1:-$root/.venv.arm}" && pwd)
cd "$root"

# The kernel's functions, noise and sums, and whole estimates against the paper's algorithms.
# None of them starts another Python, which the emulator would not run.
tests=(
    tests/engine/test_elementary.py
    tests/engine/test_noise.py::test_deviates_are_box_muller_of_xoshiro_to_single_precision
    tests/engine/test_noise.py::test_a_trajectory_depends_on_neither_its_lane_nor_the_layout
    tests/engine/test_kernel.py::test_windowed_products_match_their_definition
    tests/project/test_algorithms.py
)
[ $# -le 1 ] || tests=("${@:2}")

# With the same version on both sides, the bytecode is compiled without emulation.
version=$(python3 -c 'import sys; print(*sys.version_info[:2], sep=".")')
libraries=$work/env/lib/python$version/site-packages
# The stamp is written last, so an interrupted install starts afresh.
wanted=$({ echo "$work $version"; cat requirements.lock pyproject.toml; } | cksum)
if [ "$(cat "$work/env/installed" 2> /dev/null)" != "$wanted" ]; then
    MAMBA_ROOT_PREFIX="$work/mamba" micromamba create --yes --quiet --no-pyc --prefix "$work/env" \
        --platform linux-aarch64 --override-channels --channel conda-forge "python=$version" libstdcxx
    python3 -m pip install --quiet --disable-pip-version-check --no-compile --upgrade \
        --target "$libraries" --only-binary :all: --constraint requirements.lock \
        --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64 \
        . hypothesis pytest pytest-xdist
    python3 -m compileall -q -x '/tests?/' "$work/env/lib/python$version" > /dev/null
    echo "$wanted" > "$work/env/installed"
fi

export PYTHONPATH="$root/src"
arm=(qemu-aarch64-static "$work/env/bin/python$version")
"${arm[@]}" -c 'import platform; print("Python", platform.python_version(), "on", platform.machine())'
exec "${arm[@]}" -m pytest -n0 -q "${tests[@]}"
