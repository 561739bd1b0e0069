"""The mathematics of the polynomial, and of its copy in hidden units."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from mmplrnn._schema import training_data
from mmplrnn._training.small import EULER, RUNGE_KUTTA, Flow, FlowFit, Polynomial, Small, distil, monomials
from mmplrnn.systems import lorenz


def random_flow(rng, size, degree, rule, scale=0.03):
    terms = monomials(size, degree)
    return Flow(scale * rng.normal(size=(size, len(terms.degrees) + 1)), terms, rule)


def data_of(x, inputs=None):
    return training_data({"x": "gaussian"}, {"x": x}, inputs)


@pytest.mark.parametrize("rule", [EULER, RUNGE_KUTTA])
@pytest.mark.parametrize("size, degree", [(1, 3), (2, 3), (4, 3), (5, 2)])
def test_a_flows_derivatives_match_finite_differences(size, degree, rule):
    rng = np.random.default_rng(size)
    flow = random_flow(rng, size, degree, rule, 0.01)
    states, inputs = rng.normal(size=(30, size)), rng.normal(size=(30, 1))
    steps = flow.along(states, inputs)

    shift = 1e-6 * rng.normal(size=size)
    up, down = (flow.along(states + sign * shift, inputs) for sign in (1, -1))
    assert np.allclose((up.prediction() - down.prediction()) / 2, steps.jacobian() @ shift, atol=1e-13)

    nudge, weight = 1e-6 * rng.normal(size=flow.vector.size), rng.normal(size=(30, size, size))
    up, down = (flow.moved(sign * nudge).along(states, inputs) for sign in (1, -1))
    assert np.allclose((up.prediction() - down.prediction()) / 2, steps.sensitivity() @ nudge, atol=1e-13)
    change = np.vdot(weight, up.jacobian() - down.jacobian()) / 2
    assert steps.pull_back(weight) @ nudge == pytest.approx(change, rel=1e-5)


def test_a_step_solves_the_differential_equation():
    rng = np.random.default_rng(0)
    flow, start, push = random_flow(rng, 3, 3, RUNGE_KUTTA), rng.normal(size=(1, 3)), np.ones((1, 1))
    solved = solve_ivp(
        lambda t, x: flow.coefficients @ flow.features(x[None], push)[0],
        (0, 1),
        start[0],
        rtol=1e-10,
        atol=1e-12,
    )
    assert np.allclose(flow.step(start, push)[0], solved.y[:, -1], atol=1e-5)


def test_new_coordinates_leave_the_flow_as_it_was():
    rng = np.random.default_rng(0)
    x = lorenz(200).observed
    data = data_of(x, rng.normal(size=(200, 1)))
    trials = data.trials
    fit = FlowFit(data.decoders, trials, x, RUNGE_KUTTA, 0.01)
    fit.improve()
    old, centre, stretch = fit.field, rng.normal(size=3), np.eye(3) + 0.2 * rng.normal(size=(3, 3))
    fit._adapt(centre, stretch)
    after = centre + fit.field.step(x, trials.inputs) @ stretch.T
    assert np.allclose(after, old.step(centre + x @ stretch.T, trials.inputs))


def test_the_evidence_tells_products_from_corners():
    rng = np.random.default_rng(0)
    lozi = [np.array([0.1, 0.1])]
    for _ in range(600):
        lozi.append(np.array([1 - 1.7 * abs(lozi[-1][0]) + lozi[-1][1], 0.5 * lozi[-1][0]]))
    cornered = lozi / np.std(lozi, 0) + rng.normal(0, 0.05, (601, 2))
    for x, winner in ((lorenz(600).observed, Polynomial), (cornered, Small)):
        fits = {trainer: trainer(x.shape[1]).fit(data_of(x), rng) for trainer in (Polynomial, Small)}
        assert max(fits, key=lambda trainer: fits[trainer].evidence) is winner


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_copy_follows_its_map(size):
    rng = np.random.default_rng(size)
    flow, states, inputs = (
        random_flow(rng, size, 2, EULER),
        rng.normal(size=(500, size)),
        rng.normal(size=(500, 1)),
    )
    (copy,) = distil([flow.step], states, inputs, rng)
    assert np.std(copy.step(states, inputs) - flow.step(states, inputs)) < 1e-3
