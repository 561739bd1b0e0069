"""The shallow form and its tools, against dense algebra, finite differences and Monte Carlo."""

import numpy as np
import pytest
import torch
from conftest import numeric_gradient
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag

from mmplrnn import ShallowPLRNN, analysis
from mmplrnn._data.trials import Trials
from mmplrnn._inference.smoother import Beliefs, Prior, StateSpaceModel, infer_states
from mmplrnn._training import refinement
from mmplrnn._training.mstep import _residual_energy, elbo
from mmplrnn._training.wide import Teacher
from mmplrnn.decoders import Gaussian
from mmplrnn.dynamics._shallow import align, model_average, with_clipping

seeds, sizes, counts = st.integers(0, 10_000), st.integers(1, 5), st.integers(0, 9)


def random_shallow(rng, size, n_hidden, gain=0.3):
    root = rng.normal(size=(size, size))
    shapes = [(size, size), (size, n_hidden), (n_hidden, size), n_hidden, size, (size, 2)]
    weights = [gain * rng.normal(size=shape) for shape in shapes]
    return ShallowPLRNN(*weights, Sigma=0.1 * (root @ root.T + np.eye(size)), mu0=rng.normal(size=size))


@given(seeds, sizes, counts)
def test_a_run_follows_the_equation_and_so_does_the_papers_form(seed, size, n_hidden):
    rng = np.random.default_rng(seed)
    model, inputs = random_shallow(rng, size, n_hidden, gain=0.6), rng.normal(size=(8, 2))
    run = model.simulate(8, inputs=inputs)
    hidden = np.maximum(run[:-1] @ model.W2.T + model.b, 0)
    assert np.allclose(run[1:], run[:-1] @ model.A.T + hidden @ model.W1.T + model.h + inputs[1:] @ model.F.T)
    plrnn, embed = model.to_plrnn()
    assert np.allclose(plrnn.simulate(8, inputs=inputs), embed(run))


def test_the_noise_has_its_covariance():
    model = random_shallow(np.random.default_rng(0), 3, 4)
    run = model.simulate(100_000, noise=True, random_state=0)
    assert np.allclose(np.cov((run[1:] - model.step(run[:-1])).T), model.Sigma, atol=0.01)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"W2": np.ones((3, 2))}, "W2"),
        ({"Sigma": [[1, 2], [2, 1]]}, "covariance"),
        ({"h": [0, np.nan]}, "h must"),
    ],
)
def test_wrong_weights_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        random_shallow(np.random.default_rng(0), 2, 4).replace(**changes)


def test_the_jacobian_and_the_moments():
    rng = np.random.default_rng(1)
    model, mean = random_shallow(rng, 3, 7, gain=1), rng.normal(size=3)
    assert np.allclose(analysis.jacobian(model, mean), numeric_gradient(model.step, mean).T)
    cov = 3 * model.Sigma
    draws = rng.multivariate_normal(mean, cov, 200_000)
    moments = model._moments(mean[None], model._blur(cov[None], np.inf), with_jacobian=True)
    assert np.allclose(moments.step[0], model.step(draws).mean(0), atol=0.04)
    assert np.allclose(moments.jacobian[0], analysis.jacobian(model, draws).mean(0), atol=0.02)


def test_the_analyses_know_the_tent_map():
    tent = ShallowPLRNN(A=[[1.8]], W1=[[-3.6]], W2=[[1]], b=[-0.5], h=[0], mu0=[0.3])
    assert analysis.largest_lyapunov(tent) == pytest.approx(np.log(1.8))
    assert sorted(one.point[0] for one in analysis.fixed_points(tent)) == pytest.approx([0, 1.8 / 2.8])
    assert len(analysis.cycles(tent, 2)) == 1 and analysis.classify(tent).kind == "chaos"


def linear_problem(n_steps):
    rng = np.random.default_rng(2)
    decoder = Gaussian()
    decoder.start(y := rng.normal(size=(n_steps, 2)), 0)
    decoder.rectified, decoder.weights = False, rng.normal(size=(2, 3))
    model = StateSpaceModel(random_shallow(rng, 3, 0), {"y": decoder}, Prior(np.ones(3), np.eye(3) / 2))
    return model, Trials({"y": y}, rng.normal(size=(n_steps, 2)), (n_steps,))


def test_a_linear_model_with_correlated_noise_is_exact():
    model, trials = linear_problem(6)
    dynamics, decoder = model.dynamics, model.decoders["y"]
    carry = np.linalg.inv(np.eye(18) - np.kron(np.eye(6, k=-1), dynamics.A))
    mean = carry @ np.r_[model.prior.mean, (dynamics.h + trials.inputs[1:] @ dynamics.F.T).ravel()]
    cov = carry @ block_diag(2 * np.eye(3), *[dynamics.Sigma] * 5) @ carry.T
    read = np.kron(np.eye(6), decoder.weights)
    gap = trials.values["y"].ravel() - read @ mean - np.tile(decoder.offset, 6)
    total = read @ cov @ read.T + np.diag(np.tile(decoder.variance, 6))

    beliefs = infer_states(model, trials)
    assert np.allclose(beliefs.mean.ravel(), mean + cov @ read.T @ np.linalg.solve(total, gap))
    assert elbo(model, beliefs, trials) == pytest.approx(stats.multivariate_normal(cov=total).logpdf(gap))


def test_the_expected_residual_of_hidden_units_matches_monte_carlo():
    rng, n_pairs = np.random.default_rng(3), 400
    dynamics, root = random_shallow(rng, 2, 6, gain=1), 0.5 * rng.normal(size=(4, 4))
    joint, means = root @ root.T, rng.normal(size=(n_pairs, 2, 2))
    cov, cross = (
        np.tile([joint[:2, :2], joint[2:, 2:]], (n_pairs, 1, 1)),
        np.tile(joint[2:, :2], (2 * n_pairs, 1, 1)),
    )
    trials = Trials({}, np.zeros((2 * n_pairs, 2)), (2,) * n_pairs)
    draws = means.reshape(-1, 4) + rng.normal(size=(500, n_pairs, 4)) @ root.T
    residual = draws[..., 2:] - dynamics.step(draws[..., :2])
    expected = np.sum(residual @ np.linalg.inv(dynamics.Sigma) * residual) / len(draws)
    found = _residual_energy(dynamics, Beliefs(means.reshape(-1, 2), cov, cross), trials, None)
    assert found == pytest.approx(expected, rel=0.02)


def test_smoothing_in_blocks_equals_smoothing_whole(monkeypatch):
    model, trials = linear_problem(700)
    monkeypatch.setattr(refinement, "MOST_ENTRIES", 9 * 150)
    whole = infer_states(model, trials).mean
    assert np.allclose(refinement.smoothed_states(model, trials), whole)
    assert np.allclose(refinement.smoothed_states(model, trials, guess=whole[::-1]), whole)


@given(seeds, sizes, counts)
def test_a_clipping_changes_nothing_near_the_data_and_bounds_every_run(seed, size, n_hidden):
    rng = np.random.default_rng(seed)
    wild, states = random_shallow(rng, size, n_hidden, gain=2), rng.normal(size=(50, size))
    wild = model_average([wild, wild.replace(b=wild.b + 1)], np.array([0.5, 0.5]))  # pairs share a direction
    clipped = with_clipping(wild, states, margin=0.25)
    assert np.allclose(clipped.step(states), wild.step(states))
    directions = rng.normal(size=(20, size))
    assert np.allclose(clipped.step(1e8 * directions), clipped.step(1e6 * directions), atol=1e-3)
    assert np.abs(clipped.simulate(2000, 1e6 * directions[0], noise=True, random_state=0)[1:]).max() < 1e4


@given(seeds, sizes, counts)
def test_averaging_and_aligning(seed, size, n_hidden):
    rng = np.random.default_rng(seed)
    one, other = random_shallow(rng, size, n_hidden), random_shallow(rng, size, 3)
    states, inputs = rng.normal(size=(30, size)), rng.normal(size=(30, 2))
    mixed = model_average([one, other], np.array([0.2, 0.8])).step(states, inputs)
    assert np.allclose(mixed, 0.2 * one.step(states, inputs) + 0.8 * other.step(states, inputs))
    turn = 2 * np.linalg.qr(rng.normal(size=(size, size)))[0]
    moved = align(one, states, states @ turn + 1)
    assert np.allclose(moved.step(states @ turn + 1, inputs), one.step(states, inputs) @ turn + 1)
    assert np.allclose(moved.Sigma, turn.T @ one.Sigma @ turn)


@pytest.mark.parametrize("size, n_hidden, n_inputs", [(1, 1, 0), (5, 37, 2), (8, 16, 0), (17, 9, 1)])
def test_the_gradient_of_teacher_forcing_matches_torch(size, n_hidden, n_inputs):
    rng = np.random.default_rng(size)
    teacher = Teacher(
        rng.normal(size=(40, size)), rng.normal(size=(40, n_inputs)), rng.uniform(1, 2, size), 12
    )
    outer = np.float32(0.03 * rng.normal(size=(size, n_hidden + size + 1 + n_inputs)))
    inner, starts = np.float32(rng.normal(size=(n_hidden, size + 1))), rng.integers(25, size=16)
    jitter = 0.1 * rng.normal(size=(size, 16))
    _, gradient = teacher.gradient(outer, inner, starts, jitter, forcing=0.25, knee=0.4)

    outer, inner = (torch.tensor(part, dtype=torch.float64, requires_grad=True) for part in (outer, inner))
    states, inputs, weights = (
        torch.tensor(part).double() for part in (teacher.states, teacher.inputs, teacher.weights)
    )
    state, loss = states[starts] + torch.tensor(jitter.T), 0
    for step in range(1, 13):
        affine = torch.cat([state, torch.ones(16, 1)], 1)
        state = state + torch.cat([torch.relu(affine @ inner.T), affine, inputs[starts + step]], 1) @ outer.T
        error = state - states[starts + step]
        loss = loss + torch.sqrt(error**2 @ weights + 0.4).sum()
        state = state - 0.25 * error
    expected = torch.cat([part.ravel() for part in torch.autograd.grad(loss, [outer, inner])]).numpy()
    assert np.allclose(gradient, expected, atol=1e-4 * np.abs(expected).max())


def test_stabilising_leaves_a_delay_line_alone():
    matrix = np.eye(12, k=-1)  # its eigenvectors all coincide
    matrix[0, 0] = 1.01
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    stable = refinement.stable(turn @ matrix @ turn.T, n_steps=100)
    assert np.abs(np.linalg.eigvals(stable)).max() < 1
    assert np.allclose(stable, turn @ matrix @ turn.T, atol=0.02)


def test_a_growing_series_gets_a_stable_map():
    states = 1.02 ** np.arange(200)[:, None] * [1, 0] + np.random.default_rng(5).normal(0, 0.01, (200, 2))
    dynamics = refinement.regress_map(states[:-1], np.zeros((199, 0)), states[1:])
    assert np.abs(np.linalg.eigvals(dynamics.A)).max() < 1
    assert np.allclose(dynamics.step(states[:-1]).mean(0), states[1:].mean(0), atol=1e-4)
