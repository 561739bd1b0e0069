"""The kernels against dense algebra and quadrature, and what they need of Numba."""

import re
from configparser import ConfigParser

import numba
import numpy as np
import pytest
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mmplrnn._linalg.kernels import product
from mmplrnn._linalg.moments import relu_covariance, relu_moments
from mmplrnn._linalg.tridiagonal import factor
from mmplrnn.metrics import binned_kl, mixture_kl, power_spectrum, spectral_distance

TESTED_NUMBA = (0, 68)  # raise it with the bound in settings.ini, once all tests pass on a newer release


def test_numba_is_bounded_by_the_release_after_the_tested_one():
    settings = ConfigParser()
    settings.read(ROOT / "settings.ini")
    (requirement,) = re.findall(r"(?m)^numba\b.*", settings["requirements"]["install"])
    major, minor = TESTED_NUMBA
    assert re.findall(r"<\s*([\d.]+)", requirement) == [f"{major}.{minor + 1}"]
    assert numba.version_info.short <= TESTED_NUMBA


def test_one_module_holds_all_that_relies_on_numbas_internals():
    internals = re.compile(r"llvmlite|numba\.core(?! import event\n)|\b_nrt\b|\._compiler\b|@intrinsic")
    sources = {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("mmplrnn/**/*.py")}
    assert [name for name, source in sources.items() if internals.search(source)] == ["unrolling.py"]


@given(st.integers(1, 9), st.integers(1, 17), st.integers(0, 999))
def test_kernels_match_dense_algebra(n_steps, size, seed):
    rng, steps = np.random.default_rng(seed), np.arange(n_steps)
    root = np.zeros((n_steps, size, n_steps, size))
    root[steps, :, steps] = np.eye(size) + rng.normal(size=(n_steps, size, size)) / (3 * size)
    root[steps[1:], :, steps[:-1]] = rng.normal(size=(n_steps - 1, size, size)) / size
    dense = root.reshape(n_steps * size, -1) @ root.reshape(n_steps * size, -1).T
    blocks, inverse = dense.reshape(root.shape), np.linalg.inv(dense).reshape(root.shape)
    found, target = (
        factor(blocks[steps, :, steps].copy(), blocks[steps, :, steps - 1].copy()),
        rng.normal(size=(n_steps, size)),
    )
    assert np.allclose(found.solve(target).ravel(), np.linalg.solve(dense, target.ravel()))
    assert np.isclose(found.log_det, np.linalg.slogdet(dense)[1])
    columns = np.stack([target, 2 * target], 2)
    found.whiten_columns(columns)
    assert np.allclose(
        columns[..., 1].ravel(), np.linalg.solve(np.linalg.cholesky(dense), 2 * target.ravel())
    )
    cov, cross = found.selected_inverse(overwrite=bool(seed % 2))
    assert np.allclose(cov, inverse[steps, :, steps]) and np.allclose(
        cross[1:], inverse[steps[1:], :, steps[:-1]]
    )


def test_an_indefinite_matrix_is_an_error():
    with pytest.raises(np.linalg.LinAlgError):
        factor(np.ones((2, 1, 1)), np.full((2, 1, 1), 2.0))


@given(st.floats(-3, 3), st.floats(0.05, 4))
def test_relu_moments_match_quadrature(m, v):
    mean, cov, normal = np.array([[m]]), np.array([[[v]]]), stats.norm(m, np.sqrt(v))
    value, slope, bend = relu_moments(mean, cov[0])
    first, second = (normal.expect(lambda z, power=power: z**power, lb=0, ub=20) for power in (1, 2))
    assert np.allclose(
        [value.item(), slope.item(), bend.item()], [first, normal.sf(0), normal.pdf(0)], atol=1e-5
    )
    assert np.isclose(relu_covariance(mean, cov, value, slope, bend).item(), second - first**2, atol=1e-5)


@given(st.integers(0, 999))
def test_relu_covariance_is_valid_and_near_monte_carlo(seed):
    rng = np.random.default_rng(seed)
    mean, root = rng.normal(size=(1, 4)), rng.normal(size=(4, 4)) / 2
    cov = root @ root.T
    found = relu_covariance(mean, cov[None], *relu_moments(mean, cov.diagonal()[None].copy()))[0]
    assert np.linalg.eigvalsh(found).min() > -1e-9
    assert np.allclose(
        found, np.cov(np.maximum(rng.multivariate_normal(mean[0], cov, 100_000), 0).T), atol=0.04
    )


def test_binned_kl_matches_a_dense_histogram():
    rng = np.random.default_rng(0)
    true, generated = rng.normal(size=(3000, 3)), rng.normal(0.5, 1.5, (2000, 3))
    generated[-100:] = np.nan
    limits = list(zip(true.min(0), true.max(0)))
    p, q = (
        (np.histogramdd(np.nan_to_num(run, nan=99), 10, limits)[0] + 1e-5) / (len(run) + 1e-2)
        for run in (true, generated)
    )
    assert np.isclose(binned_kl(true, generated), (p * np.log(p / q)).sum())
    assert np.isclose(binned_kl(true, generated, normalised=True), (p * np.log(p / q)).sum() / 18.4)


def test_mixture_kl_of_two_gaussians():
    assert mixture_kl(np.zeros((5, 4)), np.ones((7, 4)), n_samples=40_000) == pytest.approx(2, abs=0.05)
    assert mixture_kl(np.zeros((5, 1)), [np.nan, 0]) == np.inf


def test_spectra_of_sines():
    slow, fast = (np.sin(2 * np.pi * rate * np.arange(1000)) for rate in (0.05, 0.3))
    frequency, power = power_spectrum(slow)
    assert frequency[power.argmax()] == pytest.approx(0.05)
    assert spectral_distance(slow, 3 * slow + 1) < 1e-6 and spectral_distance(slow, fast) > 0.999


@pytest.mark.parametrize("width", [1, 3, 4, 5, 15, 16, 17, 33, 70])
def test_small_products_match_numpy_and_write_nowhere_else(width):
    rng = np.random.default_rng(width)
    for height, depth in ((1, 1), (2, 7), (3, 3), (16, 15), (5, 70)):
        left, right = rng.normal(size=(height, depth)), rng.normal(size=(depth, width))
        for order in "CF":
            padded = np.full((3, height, width), 7.0)
            product(np.asarray(left, order=order), right, padded[1])
            assert np.allclose(padded[1], left @ right) and (padded[::2] == 7).all()
