"""The library's kernels, estimators and solver on a drawn model, against the reader."""

import contextlib
import warnings

import numpy as np
from grammar.coefficients import differences, product
from grammar.library import Stepper, described, estimate, message
from grammar.linear import Linear
from grammar.refusals import Facts, is_true

import linresp

SCHEMES = ("euler", "heun", "taylor2", "platen2", "baoab", "baoab-rescaled")
#: Estimator → its settings beyond the step, the horizon and the samples.
ESTIMATORS = {
    "finite-difference": {},
    "path-kernel": {"window": 0.1, "damping": 1},
    "windowed": {"window": 0.1},
    "green-kubo": {"window": 0.1},
    "clr": {},
    "lr": {},
    "clr-optimal": {},
}
#: The standard errors that are allowed. A long study sees 10⁶ moments and 10⁴ estimates.
MOMENT_ERRORS, ESTIMATE_ERRORS = 6.5, 5.5


@contextlib.contextmanager
def _judged(what, facts, found):
    """An error ends the block, and is added to `found` unless it is a true refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linresp.AccuracyWarning)
            yield
    except Exception as error:
        if not (isinstance(error, linresp.InputError) and is_true(message(error), facts)):
            found.append(f"{what} {described(error)}")


def weights(built, reader):
    """The U of every likelihood ratio solves σU = F."""
    facts, found = Facts(reader, built.model.has_arrays), []
    for forcing in facts.forcings:
        with _judged("σU = F", facts, found):
            field = built.girsanov_field(forcing, facts.points)
            force = np.einsum("ikp,kp->ip", built.sigma(facts.points), field)
            found += differences(f"σU of {forcing}", force, reader.force(forcing, facts.points))
    return found


def _moves(reader, points, ends):
    """ends − points, by the shortest way round each circle."""
    moves, periods = ends - points, reader.periods()[:, None]
    return moves - periods * np.round(moves / np.where(periods, periods, 1))


def euler_step(built, reader):
    """On the same noise, and with a step so long that many points cross a wall."""
    points, step, stepper = reader.points(16, seed=3), 0.7, Stepper(built.model, "euler")
    ends, seen, normals = stepper(points, step)
    # The two may number their noises differently, so the reader's are found from the kicks.
    kicks = np.einsum("ikp,kp->pi", built.sigma(points), normals)[:, :, None]
    own = (np.linalg.pinv(reader.sigma(points).transpose(2, 0, 1), 1e-10) @ kicks)[:, :, 0].T
    expected = reader.euler_step(points, step, own)
    yield from differences("the end", expected + _moves(reader, expected, ends), expected)
    yield from differences("the kernel's θ", seen, reader.observables(points))


def _moments(stepper, reader, count=2048, step=1e-9):
    """One step's mean and covariance, against b h and σσᵀ h."""
    point = reader.points(1, seed=4)
    points, sigma = np.repeat(point, count, axis=1), reader.sigma(point)
    ends, _, normals = stepper(points, step)
    moves = _moves(reader, points, ends)
    # Without its part of order √h, whose mean is 0, a move has a spread of order h.
    rest = (moves - np.sqrt(step) * stepper.built.sigma(point)[:, :, 0] @ normals) / step
    drift, covariance = reader.drift(point)[:, 0], product(sigma, sigma)[:, :, 0]
    variances = np.diag(covariance)
    spread = np.sqrt(np.outer(variances, variances) + covariance**2)
    for what, found, expected, deviation in (
        ("mean", rest.mean(axis=1), drift, rest.std(axis=1)),
        ("covariance", moves @ moves.T / (count * step), covariance, spread),
    ):
        # The terms of higher order in h, and rounding, stay under 10⁻³.
        is_close = np.abs(found - expected) <= MOMENT_ERRORS * deviation / np.sqrt(count) + 1e-3
        yield from differences(what, np.where(is_close, expected, found), expected)


def schemes(built, reader):
    facts, found = Facts(reader, built.model.has_arrays), []
    for scheme in SCHEMES:
        with _judged(scheme, facts, found):
            found += [f"{scheme}'s {x}" for x in _moments(Stepper(built.model, scheme), reader)]
    return found


def estimators(built, reader):
    """A short run of each gives finite numbers."""
    facts, found = Facts(reader, built.model.has_arrays), []
    brief = {"scheme": "euler", "step": 0.05, "horizon": 0.5, "samples": 32}
    for name, settings in ESTIMATORS.items():
        with _judged(name, facts, found):
            result = estimate(built.model, estimator=name, **brief, **settings)
            if not np.isfinite([(r.value, r.stderr) for r in result.responses]).all():
                found.append(f"{name} gives a number that is not finite")
    return found


def _table(result, reader):
    """The values and the standard errors, as (observable, forcing)."""
    found = {(r.observable, r.forcing): (r.value, r.stderr or 0) for r in result.responses}
    rows = [[found[name, f] for f in reader.keys["forcings"]] for name in reader.observable_names()]
    return np.moveaxis(rows, -1, 0)


def linear_responses(built, reader):
    """For a linear model that relaxes: `reference` is exact, and the estimators are for Euler."""
    facts, found, linear = Facts(reader, built.model.has_arrays), [], Linear(reader)
    if linear.gap < 0.25:
        return found
    with _judged("reference", facts, found):
        values, _ = _table(linresp.reference(built.model), reader)
        found += differences("reference", values, linear.responses(), 1e-5)
    step = min(0.1, linear.safe_step)
    exact, memory = linear.responses(step), step * np.ceil(12 / linear.gap / step)
    common = {"scheme": "euler", "step": step, "horizon": 2 * memory, "burn_in": 2 * memory}
    for name, settings in {
        "finite-difference": {"epsilon": 0.01, "samples": 256},
        "path-kernel": {"window": memory, "damping": 0.5, "samples": 256},
        "windowed": {"window": memory, "samples": 1024},
        "clr": {"samples": 1024},
    }.items():
        with _judged(name, facts, found):
            result = estimate(built.model, estimator=name, **common, **settings)
            values, errors = _table(result, reader)
            # The push, the window and the burn-in leave under 0.2%.
            allowed = ESTIMATE_ERRORS * errors + 0.002 * (np.abs(exact) + 0.1)
            is_close = np.abs(values - exact) <= allowed
            found += differences(name, np.where(is_close, exact, values), exact)
    return found
