import jax
import mpmath as mp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet._compiled import expm1, log, log1p
from jaxnet._laws.langmuir import decay

NEAR_BRANCH = -np.exp(-1) + np.logspace(-16, -1, 90)
NEGATIVE = np.r_[NEAR_BRANCH, np.linspace(-0.367, -1e-3, 90), -np.logspace(-300, -0.5, 90)]
POINTS = {0: np.r_[NEGATIVE, np.logspace(-300, 300, 120), np.linspace(0.01, 6, 90)], -1: NEGATIVE}


def ulps(value, exact, condition):
    return float(abs(mp.mpf(float(value)) / exact - 1) / max(1, abs(condition))) / np.finfo(value.dtype).eps


@mp.workdps(50)
@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("branch", POINTS)
def test_within_a_few_ulps_of_mpmath(branch, bits):
    z = POINTS[branch]
    if bits == 32:
        z = z[(np.abs(z) > 1e-36) & (np.abs(z) < 1e36) & (z > -0.3678793)].astype(np.float32)
    with jax.enable_x64(bits == 64):
        found = np.asarray(jn.lambertw(z, branch))
    exact = [mp.lambertw(float(x), branch).real for x in z]
    assert max(ulps(w, true, 1 / (1 + true)) for w, true in zip(found, exact, strict=True)) < 4


@mp.workdps(50)
@pytest.mark.parametrize(("branch", "sign"), [(0, 1), (0, -1), (-1, -1)])
def test_logarithmic_form(branch, sign):
    logs = -1 - np.logspace(-12, 2.8 if branch == 0 else 8, 80)
    logs = np.r_[logs, np.linspace(-1, 3, 20), np.logspace(0, 8, 30)] if sign > 0 else logs
    found = np.asarray(jn.lambertw_log(logs, branch, negative=sign < 0))
    exact = [mp.lambertw(sign * mp.exp(y), branch).real for y in logs]
    assert max(ulps(w, true, y / (1 + true)) for w, true, y in zip(found, exact, logs, strict=True)) < 4


def test_ends_of_the_domain():
    np.testing.assert_array_equal(jn.lambertw([-np.exp(-1), 0, np.inf, -0.4]), [-1, 0, np.inf, np.nan])
    np.testing.assert_array_equal(jn.lambertw([-np.exp(-1), 0, 0.1], -1), [-1, -np.inf, np.nan])
    with pytest.raises(ValueError, match="0 or -1"):
        jn.lambertw(1.0, branch=1)


@pytest.mark.parametrize(("z", "branch"), [(0.0, 0), (2.0, 0), (-0.2, -1)])
def test_higher_derivatives(z, branch):
    def function(x):
        return jn.lambertw(x, branch)

    for order in (1, 2, 3):
        function = jax.grad(function)
        assert function(z) == pytest.approx(float(mp.diff(lambda x: mp.lambertw(x, branch).real, z, order)))


@mp.workdps(50)
def test_the_vectorised_logarithms_match_mpmath():
    x = np.r_[np.logspace(-307, 308, 200), 1 + np.logspace(-15, 0, 100), 1 - np.logspace(-15, -0.1, 100)]
    found = zip(np.asarray(jax.jit(log)(x)), x, strict=True)
    assert max(ulps(value, mp.log(float(given)), 1) for value, given in found) < 1
    x = np.r_[np.logspace(-300, 300, 200), -np.logspace(-30, -0.01, 200)]
    found = zip(np.asarray(jax.jit(log1p)(x)), x, strict=True)
    assert max(ulps(value, mp.log1p(float(given)), 1) for value, given in found) < 2
    special = np.array([0, -0.0, 1, np.inf, -1, -np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(log)(special), [-np.inf, -np.inf, 0, np.inf, *[np.nan] * 3])


@mp.workdps(50)
def test_expm1_and_its_slope_match_mpmath():
    small = np.logspace(-300, 0, 100)
    x = np.r_[small, -small, np.random.default_rng(0).uniform(-3, 3, 1000), np.linspace(-60, 709, 300)]
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(expm1)))(x))
    assert max(ulps(value, mp.expm1(float(given)), 1) for value, given in zip(values, x, strict=True)) < 3
    np.testing.assert_allclose(slopes, np.exp(x), rtol=1e-15, atol=1e-15)
    np.testing.assert_array_equal(jax.jit(expm1)(np.array([0, -1e300, -np.inf, np.nan])), [0, -1, -1, np.nan])


@mp.workdps(60)
@pytest.mark.parametrize("bits", [64, 32])
def test_a_branch_carries_the_right_current_even_where_it_nearly_reaches_one_half(bits):
    rng, kind = np.random.default_rng(0), np.dtype(f"float{bits}")
    start, level, short = 10 ** rng.uniform([[-7], [-2], [-7]], 0, (3, 300))
    reach = (start - level * np.log1p(start / level)) / 2
    level[::2] *= -1
    omega = np.where(level > 0, reach * (1 - short), 10 ** rng.uniform(-8, 2, 300))
    given = [v.astype(kind) for v in (-start, level, omega)]
    with jax.enable_x64(bits == 64):
        found = np.asarray(jax.jit(decay)(*given), float)
    for t, u0, d, along in zip(found, *(map(mp.mpf, v.tolist()) for v in given), strict=True):
        z = max((u0 / d - 1) * mp.exp(u0 / d - 1 + 2 * along / d), -1 / mp.e)
        exact = d * (1 + mp.lambertw(z, -1 if d > 0 else 0).real)
        assert abs((d + (u0 - d) * mp.exp(t)) ** 2 - exact**2) < 4 * np.finfo(kind).eps
