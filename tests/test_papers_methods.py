"""The paper's two algorithms, and their steps on the authors' own fitted models."""

import numpy as np
import pytest
from conftest import fit, rmse
from scipy.io import loadmat
from scipy.stats import norm

from mmplrnn import PLRNN
from mmplrnn._data.trials import Trials
from mmplrnn._inference.smoother import Objective, StateSpaceModel, laplace_step
from mmplrnn._training.mstep import elbo, expected_sums, update_dynamics
from mmplrnn.decoders import Categorical, Gaussian
from mmplrnn.settings import PaperEM, PaperVI

X = {"x": "gaussian"}
FILES = ["mmPLRNN_m20pat_1_init_4", "Sparse_PLRNN_m20pat_1_init_1"]


def authors_fit(folder, name):
    """Their model, data and states. Not in the files: Σ is their last stage's, and Γ the residuals'."""
    saved = loadmat(folder / f"{name}.mat", squeeze_me=True)
    states, values = saved["zInf"].T.copy(), {"x": saved["xTrue"].T.copy()}
    signal = Gaussian()
    signal.weights, signal.offset = saved["B"], np.zeros(20)
    signal.shape = np.log(np.mean((values["x"] - np.maximum(states, 0) @ saved["B"].T) ** 2, axis=0))[None]
    decoders = {"x": signal}
    if name.startswith("mm"):
        decoders["c"], values["c"] = Categorical(), saved["cTrue"].argmax(0)[:, None] * 1.0
        decoders["c"].weights, decoders["c"].offset = saved["beta"].T.copy(), np.zeros(4)
    dynamics = PLRNN(saved["A"], saved["W"], saved["h"], Sigma=0.01, mu0=saved["mu0"])
    return StateSpaceModel(dynamics, decoders), Trials(values, np.zeros((360, 0)), (360,)), states


@pytest.mark.parametrize("name", FILES)
def test_the_authors_fit_is_nearly_a_fixed_point_of_our_em(authors, name):
    model, trials, states = authors_fit(authors, name)
    beliefs, log_joint = laplace_step(model, trials, states), Objective(model, trials, 0 * states)
    assert log_joint(beliefs.mean) > log_joint(states)
    assert rmse(beliefs.mean, states) < 0.15 * np.sqrt(states.var(0).mean())
    moved = update_dynamics(model, beliefs, trials, expected_sums(beliefs, trials), fixed=("Sigma",))
    assert rmse(moved.W, model.dynamics.W) < 0.15 * rmse(model.dynamics.W, 0)


def test_the_elbo_of_the_authors_fit_agrees_with_monte_carlo(authors):
    model, trials, states = authors_fit(authors, FILES[1])
    beliefs, dynamics, signal = laplace_step(model, trials, states), model.dynamics, model.decoders["x"]
    root = Objective(model, trials, 0 * states).expand(beliefs.mean)[2]
    ratios = []
    for white in np.random.default_rng(0).standard_normal((400, *states.shape)):
        z = beliefs.mean + root.colour(white)
        prior = norm.logpdf(z, np.r_[dynamics.mu0[None], dynamics.step(z[:-1])], 0.1).sum()
        data = norm.logpdf(
            trials.values["x"], np.maximum(z, 0) @ signal.weights.T, np.sqrt(signal.variance)
        ).sum()
        ratios.append(prior + data - norm.logpdf(white).sum() - root.log_det / 2)
    assert elbo(model, beliefs, trials) / 360 == pytest.approx(np.mean(ratios) / 360, abs=0.03)


@pytest.mark.parametrize(("n_latent", "chosen"), [(8, True), (7, False)])
def test_the_linear_readout_is_for_few_channels_and_ends_in_the_papers_model(cycle, n_latent, chosen):
    default, linear, rectified = (
        fit(X, {"x": cycle.observed}, PaperEM(n_starts=1, linear_readout=one), n_latent=n_latent)
        for one in (None, True, False)
    )
    assert np.array_equal(default.dynamics_.W, linear.dynamics_.W) == chosen
    assert np.array_equal(default.dynamics_.W, rectified.dynamics_.W) != chosen
    assert rmse(np.maximum(linear.states_, 0) @ linear.decoders_["x"].weights.T, cycle.clean) < 0.3
    assert linear.decoders_["x"].rectified and not linear.decoders_["x"].offset.any()


@pytest.mark.parametrize("criterion", ["log_joint", "elbo"])
def test_the_criterion_chooses_among_the_starts(cycle, criterion):
    table = fit(X, {"x": cycle.observed}, PaperEM(stages=((1.0, 4),), criterion=criterion)).candidates_
    assert table["chosen"].idxmax() == table[criterion].idxmax()


def test_vi_stops_once_its_elbo_is_level(cycle, monkeypatch):
    monkeypatch.setattr("mmplrnn._training.vi.N_AVERAGED", 10)
    lengths = [
        len(fit(X, {"x": cycle.observed[:60]}, PaperVI(n_iter=100, tolerance=one), n_latent=2).history_)
        for one in (1e9, None)
    ]
    assert lengths == [20, 100]


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="'log_joint' or 'elbo'"):
        PaperEM(criterion="best")
    with pytest.raises(ValueError, match="tolerance must be"):
        PaperVI(tolerance=-1)
