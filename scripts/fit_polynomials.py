"""Write src/linresp/engine/polynomials.py: minimax coefficients, by Remez exchange in 50 digits."""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

mp.mp.dps = 50
Function = Callable[[mp.mpf], mp.mpf]


def minimax(function: Function, low: float, high: float, terms: int) -> tuple[list[float], float]:
    """Coefficients, lowest power first, and their largest error relative to max |function|."""
    grid = [low + (high - low) * (1 - mp.cospi((i + 0.5) / 2000)) / 2 for i in range(2000)]
    values = [function(x) for x in grid]
    points = [round(i * 1999 / terms) for i in range(terms + 1)]
    for _ in range(8):
        rows = [[grid[i] ** k for k in range(terms)] + [(-1) ** n] for n, i in enumerate(points)]
        coefficients = list(mp.lu_solve(rows, [values[i] for i in points]))[:terms]
        errors = [mp.polyval(coefficients[::-1], x) - y for x, y in zip(grid, values, strict=True)]
        points = [0]
        for i, error in enumerate(errors):
            if error * errors[points[-1]] < 0:
                points.append(i)
            elif abs(error) > abs(errors[points[-1]]):
                points[-1] = i
    return [float(c) for c in coefficients], float(max(map(abs, errors)) / max(map(abs, values)))


ROOT_TWO = mp.sqrt(2)
HALF_LOG_TWO = mp.log(2) / 2
# Name: description, function, interval, and the number of terms for each width in bits.
FITS = {
    "SINE": (
        "sin(2πr)/r in powers of r², for |r| ≤ ¼",
        lambda z: mp.sinpi(2 * mp.sqrt(z)) / mp.sqrt(z),
        (0, 1 / 16),
        {64: 8, 32: 5},
    ),
    "COSINE": (
        "cos(2πr) in powers of r², for |r| ≤ ¼",
        lambda z: mp.cospi(2 * mp.sqrt(z)),
        (0, 1 / 16),
        {64: 9, 32: 5},
    ),
    "EXPONENTIAL": (
        "(eʳ − 1 − r)/r², for |r| ≤ ½ log 2",
        lambda r: (mp.expm1(r) - r) / r**2,
        (-HALF_LOG_TWO, HALF_LOG_TWO),
        {64: 11, 32: 5},
    ),
    "LOGARITHM": (
        "log((1 + s)/(1 − s))/s in powers of s², for |s| ≤ 3 − 2√2",
        lambda z: 2 * mp.atanh(mp.sqrt(z)) / mp.sqrt(z),
        (0, (3 - 2 * ROOT_TWO) ** 2),
        {64: 8, 32: 4},
    ),
    "RADIUS": (
        "−2 log 2 · (log₂ m − (m − 1)) in powers of m − 3/2, for 1 ≤ m ≤ 2",
        lambda t: -2 * mp.log(t + 1.5) + 2 * mp.log(2) * (t + 0.5),
        (-0.5, 0.5),
        {32: 8},
    ),
}

if __name__ == "__main__":
    lines = ['"""Minimax polynomials by float width. Written by scripts/fit_polynomials.py."""']
    for name, (description, function, interval, widths) in FITS.items():
        lines += ["", f"#: {description}", f"{name}: dict[int, tuple[float, ...]] = {{"]
        for bits, terms in widths.items():
            coefficients, error = minimax(function, *interval, terms)
            lines += [f"    {bits}: (  # error {error:.1e}"]
            lines += [f"        {c!r}," for c in coefficients] + ["    ),"]
        lines += ["}"]
    target = Path(__file__).parent.parent / "src" / "linresp" / "engine" / "polynomials.py"
    target.write_text("\n".join(lines) + "\n", encoding="utf-8")
