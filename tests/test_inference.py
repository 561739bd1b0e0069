import numpy as np
import pytest
import torch
from conftest import numeric_gradient
from scipy import stats
from scipy.linalg import block_diag
from test_decoders import make

from mmplrnn import PLRNN
from mmplrnn._data.trials import Trials
from mmplrnn._inference.encoder import LogLikelihood, NaturalForm, SolveAndLogDet
from mmplrnn._inference.smoother import Beliefs, Objective, StateSpaceModel, laplace_step, smoothed_step
from mmplrnn._training import vi
from mmplrnn._training.field import Field, feedback, restate
from mmplrnn._training.mstep import elbo, expected_sums, update_dynamics
from mmplrnn.decoders import _FAMILIES


def linear_problem(lengths, gaps=True):
    """A PLRNN that stays positive, and its exact posterior and likelihood by dense algebra."""
    rng, n = np.random.default_rng(0), sum(lengths)
    plrnn = PLRNN([0.8, 0.7], [[0, 0.2], [-0.3, 0]], [0, 12], [[0.5], [-0.2]], [0.2, 0.3], [20, 20])
    decoder, inputs = make("gaussian", rng)[0], rng.normal(size=(n, 1))
    trials = Trials({}, inputs, lengths)
    states = np.vstack(
        [
            plrnn.simulate(len(part), inputs=part, noise=True, random_state=rng)
            for part in trials.split(inputs)
        ]
    )
    y = trials.values["x"] = decoder.sample(decoder.predictors(states), rng)
    if gaps:
        y[2, 0] = y[4] = np.nan
    spread = np.linalg.inv(
        np.eye(2 * n) - np.kron(np.diag(~trials.first[1:] * 1.0, -1), np.diag(plrnn.A) + plrnn.W)
    )
    mean = spread @ (np.where(trials.first[:, None], plrnn.mu0, plrnn.h) + inputs @ plrnn.F.T).ravel()
    cov, seen = spread @ np.diag(np.tile(plrnn.Sigma, n)) @ spread.T, ~np.isnan(y.ravel())
    readout, error = block_diag(*[decoder.weights] * n)[seen], (y - decoder.offset).ravel()[seen]
    marginal = readout @ cov @ readout.T + np.diag(np.tile(decoder.variance, n)[seen])
    gain = cov @ readout.T @ np.linalg.inv(marginal)
    exact = (
        (mean + gain @ (error - readout @ mean)).reshape(n, 2),
        (cov - gain @ readout @ cov).reshape(n, 2, n, 2),
    )
    return (
        StateSpaceModel(plrnn, {"x": decoder}),
        trials,
        *exact,
        stats.multivariate_normal(readout @ mean, marginal).logpdf(error),
    )


@pytest.mark.parametrize("smoothed", [True, False])
def test_the_linear_case_is_exact(smoothed):
    model, trials, mean, cov, likelihood = linear_problem((7, 1, 4))
    start, steps = np.full((12, 2), 18.0), np.arange(12)
    beliefs = (
        smoothed_step(model, trials, start, np.ones((12, 2)))
        if smoothed
        else laplace_step(model, trials, start)
    )
    assert np.allclose(beliefs.mean, mean) and np.allclose(beliefs.cov, cov[steps, :, steps])
    assert np.allclose(beliefs.cross[1:], cov[steps[1:], :, steps[:-1]])
    assert np.isclose(elbo(model, beliefs, trials), likelihood)


@pytest.mark.parametrize("variance", [0.0, 0.3])
def test_the_objective_matches_finite_differences(variance):
    rng = np.random.default_rng(1)
    made = {name: make(name, rng, 5) for name in ("gaussian", "categorical", "poisson")}
    plrnn = PLRNN([0.5, -0.4], [[0, 0.9], [-0.7, 0]], [0.1, 0.2], [[1], [2]], 0.3)
    trials = Trials({name: one[2] for name, one in made.items()}, rng.normal(size=(5, 1)), (3, 2))
    objective = Objective(
        StateSpaceModel(plrnn, {name: one[0] for name, one in made.items()}),
        trials,
        np.full((5, 2), variance),
    )
    states = rng.normal(size=(5, 2))
    _, gradient, root = objective.expand(states)
    assert np.allclose(gradient.ravel(), numeric_gradient(objective, states), atol=1e-6)
    if not variance:
        hessian = numeric_gradient(lambda z: objective.expand(z)[1].ravel(), states)
        assert np.allclose(
            root.solve(gradient).ravel(), np.linalg.solve(-hessian, gradient.ravel()), atol=1e-6
        )


@pytest.mark.parametrize("name", ["A", "W", "h", "F", "Sigma", "mu0"])
def test_the_m_step_maximises_the_elbo_and_respects_fixed(name):
    model, trials, mean, *_ = linear_problem((9, 5, 6))
    beliefs = smoothed_step(model, trials, mean, np.ones_like(mean))
    beliefs = Beliefs(beliefs.mean - 20, beliefs.cov, beliefs.cross)  # now on the kinks
    sums = expected_sums(beliefs, trials)
    assert np.array_equal(
        getattr(update_dynamics(model, beliefs, trials, sums, (name,)), name), getattr(model.dynamics, name)
    )
    best = update_dynamics(model, beliefs, trials, sums)

    def bound(value):
        value = value * (1 - np.eye(2)) if name == "W" else value
        return elbo(StateSpaceModel(best.replace(**{name: value}), model.decoders), beliefs, trials)

    assert np.abs(numeric_gradient(bound, getattr(best, name), 1e-6)).max() < 1e-3


def test_the_m_step_recovers_known_parameters():
    rng, n = np.random.default_rng(0), 30_000
    true, inputs = (
        PLRNN([0.6, 0.3], [[0, -0.8], [0.7, 0]], [0.2, -0.3], [[0.5], [-1]], [0.2, 0.1]),
        rng.normal(size=(n, 1)),
    )
    beliefs = Beliefs(
        true.simulate(n, inputs=inputs, noise=True, random_state=1), np.zeros((n, 2, 2)), np.zeros((n, 2, 2))
    )
    trials, blank = (
        Trials({}, inputs, (n,)),
        true.replace(A=[0, 0], W=np.zeros((2, 2)), h=[0, 0], F=[[0], [0]]),
    )
    found = update_dynamics(StateSpaceModel(blank, {}), beliefs, trials, expected_sums(beliefs, trials))
    assert all(
        np.allclose(getattr(found, name), getattr(true, name), atol=0.02)
        for name in ("A", "W", "h", "F", "Sigma")
    )


def test_the_field_matches_finite_differences():
    rng = np.random.default_rng(0)
    field, states, inputs = (
        Field(rng.normal(size=(2, 7)), rng.normal(size=(3, 3)), 0.3),
        rng.normal(size=(2, 2)),
        rng.normal(size=(2, 1)),
    )
    steps = field.along(states, inputs)
    weight, still = rng.normal(size=(2, 2, 2)), np.zeros_like(field.vector)

    def step(one, x):
        return one.along(x, inputs).prediction()[1]

    def weighted_jacobian(change):
        return np.vdot(weight, steps._replace(field=field.moved(change)).jacobian())

    in_states = numeric_gradient(lambda x: step(field, x), states)[:2]
    in_parameters = numeric_gradient(lambda change: step(field.moved(change), states), still)
    assert np.allclose(steps.jacobian()[1].T, in_states, atol=1e-6)
    assert np.allclose(steps.sensitivity()[1].T, in_parameters, atol=1e-6)
    assert np.allclose(steps.pull_back(weight), numeric_gradient(weighted_jacobian, still))
    assert np.allclose(feedback(field)[1].T, numeric_gradient(lambda d: feedback(field.moved(d))[0], still))
    sharp, centre, stretch = Field(field.outer, field.inner, 0), rng.normal(size=2), rng.normal(size=(2, 2))
    assert np.allclose(
        centre + stretch @ step(restate(sharp, centre, stretch), states),
        step(sharp, centre + states @ stretch.T),
    )


@pytest.mark.parametrize("n_steps", [1, 4])
def test_gradcheck_of_the_solver(n_steps):
    torch.manual_seed(0)
    parts = [
        torch.randn(n_steps, *shape, dtype=torch.float64, requires_grad=True)
        for shape in ((3, 3), (3, 3), (3,))
    ]
    assert torch.autograd.gradcheck(
        lambda r, k, b: SolveAndLogDet.apply(r @ r.mT + 9 * torch.eye(3), k, b), parts
    )


@pytest.mark.parametrize("size", [2, 5])
def test_gradcheck_of_the_natural_form(size):
    roots, means, noise = (torch.randn(3, *shape).double() for shape in ((size, size), (size,), (size,)))
    precision, target = NaturalForm.apply(roots, means, noise)
    assert torch.allclose(precision, roots @ roots.mT)
    assert torch.allclose(target[..., None], precision @ means[..., None] + roots @ noise[..., None])
    assert torch.autograd.gradcheck(
        NaturalForm.apply, (roots.requires_grad_(), means.requires_grad_(), noise)
    )


@pytest.mark.parametrize("family", _FAMILIES)
def test_gradcheck_of_the_likelihoods(family):
    decoder, states, y = make(family, np.random.default_rng(0), 5)
    y[1, 0] = np.nan
    parts = [
        torch.tensor(part, requires_grad=bool(part.size))
        for part in (decoder.predictors(states), decoder.shape)
    ]
    assert torch.autograd.gradcheck(lambda eta, shape: LogLikelihood.apply(eta, shape, decoder, y), parts)


def test_the_variational_bound_is_below_the_likelihood_and_close():
    model, trials, _, _, likelihood = linear_problem((60,), gaps=False)
    torch.manual_seed(0)
    trainer = vi.Objective(model, trials, np.full(2, 20.0), 1000, np.random.default_rng(0))
    trainer.encoder.centre += 20
    optimiser = torch.optim.Adam(trainer.encoder.parameters())
    for rate, n_iter in ((0.01, 1600), (0.003, 400), (0.001, 400)):
        optimiser.param_groups[0]["lr"] = rate
        trainer.train(optimiser, n_iter, "")
    bound = elbo(model, trainer.encoder.beliefs(trainer.blocks, trials.first), trials) / 60
    assert likelihood / 60 - 0.05 < bound < likelihood / 60
    assert np.mean([trainer.elbo().item() for _ in range(300)]) == pytest.approx(bound, abs=0.03)
