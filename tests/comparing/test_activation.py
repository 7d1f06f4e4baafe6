"""Arrhenius's and Eyring's fits, against exact laws and the scatter of many fits."""

import numpy as np
import pytest
from scipy import constants

import mdlangevin as ml

R = constants.R / 1000
T = np.array([250.0, 280, 300, 350])
ARRHENIUS = 2.0 * np.exp(-12.6 / (R * T))
SHARES = np.array([0.2, 0.05, 0.1, 0.12])


def fit_of(rates, shares=SHARES, **options):
    estimates = [ml.Estimate(rate, rate * share, "1/ps") for rate, share in zip(rates, shares, strict=True)]
    return ml.fit_activation(T, estimates, **options)


def test_exact_laws():
    fit = fit_of(ARRHENIUS)
    assert (fit.energy.value, fit.log_prefactor.value) == pytest.approx((12.6, np.log(2)))
    covariance = np.polyfit(-1 / (R * T), np.log(ARRHENIUS), 1, w=1 / SHARES, cov="unscaled")[1]
    assert (fit.energy.error, fit.log_prefactor.error) == pytest.approx(np.sqrt(covariance.diagonal()))
    at = np.array([-1 / (R * 200), 1])
    rate = fit.rate_at(200)
    assert (rate.value, rate.unit) == (pytest.approx(2 * np.exp(12.6 * at[0])), "1/ps")
    assert rate.error / rate.value == pytest.approx(np.sqrt(at @ covariance @ at))
    fit = fit_of(1e-12 * constants.k * T / constants.h * np.exp(-0.03 / R - 20 / (R * T)), unit="kcal/mol")
    assert (fit.enthalpy.value, fit.entropy.value) == pytest.approx((20 / 4.184, -30 / 4.184))
    assert (fit.enthalpy.unit, fit.entropy.unit, fit.log_prefactor.unit, fit.caution) == (
        "kcal/mol",
        "cal/mol/K",
        "",
        "",
    )


def test_the_errors_hold_in_many_fits():
    count = 600
    fits = [fit_of(ARRHENIUS * np.exp(SHARES * noise)) for noise in np.random.default_rng(0).normal(size=(count, 4))]
    misses, stated, whole = np.transpose(
        [(e.value - 12.6, e.parts["rates"], e.error) for e in (f.energy for f in fits)]
    )
    assert abs(np.mean(misses / stated)) < 3 / np.sqrt(count)
    assert abs(np.std(misses / stated) - 1) < 3 / np.sqrt(2 * count) and (whole >= stated).all()
    assert sum(bool(fit.caution) for fit in fits) < 0.01 * count + 3 * np.sqrt(0.01 * count)


@pytest.mark.parametrize("share", [0.01, 0.0])
def test_scatter_beyond_the_errors_counts_and_is_named(share):
    rates = ARRHENIUS * [1.5, 1, 0.8, 1.4]
    fit, (line, covariance) = fit_of(rates, [share] * 4), np.polyfit(-1 / (R * T), np.log(rates), 1, cov=True)
    assert (fit.energy.value, fit.energy.error) == pytest.approx((line[0], np.sqrt(covariance[0, 0])))
    assert "lie on no line" in str(fit)


@pytest.mark.parametrize(
    ("temperatures", "second", "unit", "cause"),
    [
        ([300, 300], ml.Estimate(1, 0.1), "kJ/mol", "a single temperature, 300 K"),
        ([300], ml.Estimate(1, 0.1), "kJ/mol", "each temperature needs one rate"),
        ([300, -5], ml.Estimate(1, 0.1), "kJ/mol", "a temperature must be a positive"),
        ([300, 350], ml.Estimate(1, 0.1, "ps"), "kJ/mol", "at 350 K must be an Estimate in 1/ps"),
        ([300, 350], ml.Estimate(0, 0.1), "kJ/mol", "needs a positive one"),
        ([300, 350], ml.Estimate(1, 0.1), "kT", "kT changes"),
    ],
)
def test_what_cannot_be_fitted(temperatures, second, unit, cause):
    with pytest.raises(ml.InputError, match=cause):
        ml.fit_activation(temperatures, [ml.Estimate(1, 0.1), second], unit=unit)


def test_repeats_at_two_temperatures_do_not_test_the_law():
    rates = [ml.Estimate(rate, 0.1 * rate) for rate in (1.0, 1.05, 4.0, 4.1)]
    assert "two temperatures cannot show" in ml.fit_activation([250, 250, 350, 350], rates).caution
    assert not ml.fit_activation([250, 252, 350, 352], rates).caution
