"""Every family against SciPy and finite differences, and a family of a user's own."""

import json
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from conftest import ROOT, numeric_gradient
from scipy import stats
from scipy.special import expit, softmax

from mmplrnn import MMPLRNN
from mmplrnn.decoders import _FAMILIES, DOFS


def make(family, rng, n_steps=200, size=2):
    """A decoder with random parameters, states, and data drawn from them."""
    decoder = _FAMILIES[family]()
    decoder.start(
        1.0 * (np.arange(8).reshape(-1, 1 if family == "categorical" else 2) % 3 + (family == "gamma")), 4
    )
    decoder.weights = rng.normal(0, 0.6, (len(decoder.offset), size))
    decoder.offset = rng.normal(0, 0.3, len(decoder.offset)) * (family != "ordinal") + (
        family == "zip"
    ) * np.resize([1, 1, -1, -1], len(decoder.offset))
    decoder.shape = rng.normal(0.3, 0.2, decoder.shape.shape)
    if family == "student_t":
        decoder.shape[1] = np.log(DOFS[3])
    states = rng.normal(size=(n_steps, size))
    return decoder, states, decoder.sample(decoder.predictors(states), rng)


def test_the_derivatives_in_the_cuts_match_finite_differences():
    rng = np.random.default_rng(0)
    decoder, states, y = make("ordinal", rng)
    y[rng.random(y.shape) < 0.1] = np.nan
    cov, cuts = np.tile(0.1 * np.eye(2), (len(y), 1, 1)), decoder.cuts[1:-1]

    def at(cuts):
        decoder.shape = np.r_[cuts[:1], np.log(np.diff(cuts, axis=0))]
        return decoder

    gradient, curvature = at(cuts)._cut_derivatives(y, states, cov)
    slope = numeric_gradient(lambda one: at(one).expected_log_likelihood(y, states, cov).sum(), cuts)
    assert np.allclose(gradient.T.ravel(), slope, atol=1e-5)
    for k in range(len(cuts)):
        bend = numeric_gradient(
            lambda one, k=k: at(one)._cut_derivatives(y, states, cov)[0][:, k].sum(), cuts
        )
        assert np.allclose(curvature[:, k].T.ravel(), -bend, atol=1e-5)


def reference(family, y, eta, shape):
    if family == "categorical":
        return np.log(np.take_along_axis(softmax(np.c_[eta, 0 * y], axis=1), y.astype(int), 1))
    if family == "ordinal":
        cuts = np.r_[[[-np.inf] * 2], np.cumsum(np.r_[shape[:1], np.exp(shape[1:])], 0), [[np.inf] * 2]]
        low, high = (stats.logistic.cdf(cuts[y.astype(int) + k, [0, 1]], eta) for k in (0, 1))
        return np.log(high - low)
    if family == "zip":
        return np.log(
            expit(eta[:, 2:]) * (y == 0) + expit(-eta[:, 2:]) * stats.poisson.pmf(y, np.exp(eta[:, :2]))
        )
    if family == "student_t":
        return stats.t.logpdf(y, np.exp(shape[1]), eta, np.exp(shape[0] / 2))
    s, rate = np.exp(shape.sum(0)), np.exp(eta)
    return {
        "gaussian": stats.norm.logpdf(y, eta, np.sqrt(s)),
        "gamma": stats.gamma.logpdf(y, s, scale=rate / s),
        "poisson": stats.poisson.logpmf(y, rate),
        "negative_binomial": stats.nbinom.logpmf(y, s, s / (s + rate)),
        "bernoulli": stats.bernoulli.logpmf(y, expit(eta)),
    }[family]


@pytest.mark.parametrize("family", _FAMILIES)
class TestEveryFamily:
    def test_likelihood_matches_scipy(self, family):
        decoder, states, y = make(family, np.random.default_rng(0))
        eta = decoder.predictors(states)
        assert decoder.supports(y).all()
        assert np.allclose(decoder.log_prob(y, eta), reference(family, y, eta, decoder.shape))

    def test_derivatives_match_finite_differences(self, family):
        decoder, states, y = make(family, np.random.default_rng(1), 6)
        y[2, 0] = np.nan
        information, ones = np.zeros((6, 2, 2)), np.ones((6, 2))
        gradient = decoder.add_information(y, states, ones, information)
        assert np.allclose(
            gradient.ravel(),
            numeric_gradient(lambda z: decoder.log_likelihood(y, decoder.predictors(z)).sum(), states),
            atol=1e-6,
        )
        exact = -np.einsum(
            "titj->tij",
            numeric_gradient(lambda z: decoder.add_information(y, z, ones, 0 * information), states).reshape(
                6, 2, 6, 2
            ),
        )
        assert np.linalg.eigvalsh(information).min() > -1e-9
        if family in ("zip", "student_t"):
            assert np.linalg.eigvalsh(information - exact).min() > -1e-6
        else:
            assert np.allclose(information, exact, atol=1e-6)

    def test_samples_have_the_stated_mean(self, family):
        decoder, states, _ = make(family, np.random.default_rng(2), 1)
        eta = decoder.predictors(states.repeat(100_000, 0))
        y, mean = decoder.sample(eta, np.random.default_rng(0)), decoder.mean(eta)[0]
        seen = y if decoder.kind == "numbers" else y[..., None] == np.arange(4)
        assert np.allclose(seen.mean(0), mean, rtol=0.03, atol=0.015)

    def test_known_weights_are_recovered_despite_gaps(self, family):
        true, states, y = make(family, np.random.default_rng(3), 12_000)
        y[::4, 0] = np.nan
        decoder = _FAMILIES[family]()
        decoder.start(y, 4)
        decoder.weights = np.zeros_like(true.weights)
        for _ in range(30 if family in ("zip", "ordinal", "student_t") else 10):
            decoder.update(y, states, np.zeros((len(y), 2, 2)))
        assert np.allclose(decoder.weights, true.weights, atol=0.12)
        assert np.allclose(decoder.shape[-1:], true.shape[-1:], atol=0.3 if family == "student_t" else 0.15)

    def test_updates_end_where_the_expected_likelihood_is_flat(self, family):
        decoder, states, y = make(family, np.random.default_rng(4), 400)
        cov = np.tile([[0.05, 0.02], [0.02, 0.08]], (len(y), 1, 1))

        def expected(weights):
            decoder.weights = weights
            return decoder.expected_log_likelihood(y, states, cov).sum()

        heights = [expected(0 * decoder.weights)]
        steep = np.abs(numeric_gradient(expected, decoder.weights)).max()
        for _ in range(20):
            decoder.update(y, states, cov, fixed=("shape",))
            heights.append(expected(decoder.weights))
        assert np.diff(heights).min() > -1e-4
        # The safe curvature of ZIP also enters its gradient, so it stops a little short.
        assert np.abs(numeric_gradient(expected, decoder.weights)).max() < (
            0.03 * steep if family == "zip" else 0.1
        )

    def test_expected_likelihood_against_monte_carlo(self, family):
        rng = np.random.default_rng(5)
        decoder, states, y = make(family, rng, 30)
        sampled = (
            decoder.log_likelihood(y, decoder.predictors(states + 0.3 * rng.normal(size=(4000, 30, 2))))
            .sum((1, 2))
            .mean()
        )
        found = decoder.expected_log_likelihood(y, states, np.tile(0.09 * np.eye(2), (30, 1, 1))).sum()
        assert (
            sampled - (1 if family in ("categorical", "zip", "student_t") else 0.15)
            < found
            < sampled + (0.5 if family == "zip" else 0.15)
        )

    def test_nothing_overflows(self, family):
        decoder, states, y = make(family, np.random.default_rng(6), 50)
        eta = decoder.predictors(1e6 * states)
        with np.errstate(over="raise", invalid="raise"):
            parts = (
                decoder.mean(eta),
                decoder.sample(eta, np.random.default_rng(0)),
                decoder.log_prob(y, eta),
                *decoder.derivatives(y, eta),
            )
        assert all(np.isfinite(part).all() for part in parts)


def test_the_books_own_family_works_from_a_file_of_its_own(tmp_path, monkeypatch):
    cells = json.loads((ROOT / "nbs/11_decoders.ipynb").read_text(encoding="utf-8"))["cells"]
    (code,) = [text for cell in cells if "class Logistic(" in (text := "".join(cell["source"]))]
    assert len(code.splitlines()) < 40 and "._" not in code
    (tmp_path / "own_family.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)

    wave = 1000 + 50 * np.sin(np.arange(420) / 4)[:, None]
    x = np.random.default_rng(0).logistic(wave[:400], 5)
    x[100:110] = np.nan
    model = MMPLRNN({"x": import_module("own_family").Logistic()}, 2, n_hidden=0, verbose=False).fit({"x": x})
    decoder = model.decoders_["x"]
    eta, scale = decoder.predictors(model.infer({"x": x}).mean), np.exp(decoder.shape.item())
    forecast = model.forecast({"x": x}, 20)["x"]
    assert scale == pytest.approx(5, rel=0.15)
    assert np.allclose(decoder.log_prob(wave[:400], eta), stats.logistic.logpdf(wave[:400], eta, scale))
    assert np.abs(eta - wave[:400]).mean() < 4 and np.abs(forecast - wave[400:]).mean() < 8

    model.save(tmp_path / "model.npz")
    np.save(tmp_path / "x.npy", x)
    later = (
        "import sys; sys.path.append(sys.argv[1]); import mmplrnn, own_family, numpy as np; "
        "model = mmplrnn.load(sys.argv[1] + '/model.npz'); "
        "print(*model.forecast({'x': np.load(sys.argv[1] + '/x.npy')}, 20)['x'].ravel())"
    )
    printed = subprocess.check_output([sys.executable, "-c", later, tmp_path], text=True, cwd=ROOT)
    assert np.allclose(np.array(printed.split(), float), forecast.ravel(), rtol=1e-12)
