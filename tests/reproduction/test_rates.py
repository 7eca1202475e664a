"""Rate fits on synthetic errors."""

import math

import numpy as np
import pytest

from linresp.reproduction.rates import fit_asymptotic_rate, fit_rate, local_slopes, root_mean_square

STEPS = np.array([0.04, 0.025, 0.02, 0.0125, 0.01, 0.008, 0.005])


def test_the_fit_agrees_with_numpy():
    errors = -20 * STEPS**2 + np.random.default_rng(0).normal(0, 5e-5, 7)
    fit = fit_rate(STEPS, errors, np.full(7, 5e-5), expected=-20 * STEPS**2)
    line, covariance = np.polyfit(
        np.log(STEPS), np.log(-errors), 1, w=-errors / 5e-5, cov="unscaled"
    )
    assert (fit.rate, math.log(fit.coefficient)) == pytest.approx(line)
    assert fit.stderr == pytest.approx(math.sqrt(covariance[0, 0]))
    assert fit.exact_rate == pytest.approx(2)


@pytest.mark.parametrize("fit", [fit_rate, fit_asymptotic_rate])
def test_the_interval_covers_a_true_power_law(fit):
    noise = np.random.default_rng(1).normal(0, 5e-5, (1000, 7))
    fits = [fit(STEPS, 20 * STEPS**2 + row, np.full(7, 5e-5)) for row in noise]
    coverage = np.mean([f.low < 2 < f.high for f in fits])
    assert coverage == pytest.approx(0.95, abs=4 * math.sqrt(0.95 * 0.05 / 1000))


def test_more_samples_do_not_tighten_the_interval_of_a_curved_law():
    errors = 90 * STEPS**2 / (1 + 60 * STEPS)
    rough, fine = (fit_rate(STEPS, errors, np.full(7, stderr)) for stderr in (1e-5, 1e-8))
    assert rough.p_value < 1e-6
    assert fine.high - fine.low == pytest.approx(rough.high - rough.low)
    assert fine.high - fine.low > 0.05


def test_the_asymptotic_fit_drops_the_steps_that_bend():
    errors = np.minimum(90 * STEPS**2, 0.02)
    fit = fit_asymptotic_rate(STEPS, errors, np.full(7, 1e-5))
    assert (fit.points, fit.largest_step, fit.rate) == (4, 0.0125, pytest.approx(2))


def test_points_in_the_noise_or_past_a_change_of_sign_do_not_count():
    errors = STEPS * [-1, 1, 1, 1, 1, 0.1, -0.1]
    fit = fit_rate(STEPS, errors, np.full(7, 1e-3))
    assert (fit.points, fit.smallest_step, fit.largest_step) == (4, 0.01, 0.025)
    assert fit.rate == pytest.approx(1)


@pytest.mark.parametrize("fit", [fit_rate, fit_asymptotic_rate])
@pytest.mark.parametrize("errors", [np.zeros(7), np.full(7, np.nan), [1, 1, 0, 0, 0, 0, 0]])
def test_too_few_points_give_no_rate(fit, errors):
    assert math.isnan(fit(STEPS, errors, np.full(7, 1e-3)).rate)


def test_local_slopes_skip_rounding_noise_and_changes_of_sign():
    slopes = local_slopes([0.5, 1, 2, 4, 8], [1e-15, 1, 4, -8, -16], noise=1e-14)
    np.testing.assert_allclose(slopes, [np.nan, 2, np.nan, 1, np.nan])


def test_the_root_mean_square_has_the_chi_square_interval():
    # The 97.5% and 2.5% quantiles for 10 degrees of freedom are 20.483 and 3.247.
    expected = (2, 2 * math.sqrt(10 / 20.483), 2 * math.sqrt(10 / 3.247))
    assert root_mean_square([2, -2] * 5) == pytest.approx(expected, rel=1e-4)
