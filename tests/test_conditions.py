"""Analyses at a constant input and in the data's time, bifurcations, flows and shares."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import lfilter

from mmplrnn import MMPLRNN, PLRNN, ShallowPLRNN, analysis, plots
from mmplrnn.analysis import real_logarithm


def random_map(seed, form):
    rng = np.random.default_rng(seed)
    W, h, F = rng.normal(0, 0.15, (3, 3)) * (1 - np.eye(3)), rng.normal(size=3), rng.normal(size=(3, 2))
    if form == "paper":
        return PLRNN(rng.uniform(0.6, 0.8, 3), W, h, F)
    return ShallowPLRNN(
        0.7 * np.eye(3) + W, rng.normal(0, 0.05, (3, 4)), rng.normal(size=(4, 3)), rng.normal(size=4), h, F
    )


FORMS = st.sampled_from(["paper", "shallow"])


@given(st.integers(0, 1000), FORMS)
def test_fixed_points_stand_still_under_their_input(seed, form):
    dynamics, held = random_map(seed, form), np.array([0.5, -2])
    for one in analysis.fixed_points(dynamics, inputs=held):
        assert np.allclose(dynamics.step(one.point, held), one.point)
    fate = analysis.classify(dynamics, n_steps=1000, inputs=held)
    if fate.kind == "fixed point":
        assert np.allclose(dynamics.step(fate.points, held), fate.points)
    assert np.allclose(
        analysis.reset_run(dynamics, np.ones((2, 3)), [], held)[1], dynamics.step(np.ones(3), held)
    )


def test_a_tent_map_is_born_chaotic_where_its_fixed_point_meets_the_fold():
    """z ↦ s + 0.8 z below zero, and s - 2 z above: a border collision at s = 0, from rest to chaos."""
    chaotic = ShallowPLRNN([[0.8]], [[-2.8]], [[1]], [0], [0], [[1]])
    diagram = analysis.bifurcation(chaotic, [-1, -0.1, 0.1, 1], n_steps=2000)
    assert diagram.table["kind"].tolist() == ["fixed point"] * 2 + ["chaos"] * 2
    assert np.allclose([points[0].point[0] for points in diagram.fixed_points], [-5, -0.5, 0.1 / 3, 1 / 3])
    assert analysis.largest_lyapunov(chaotic, n_steps=2000, inputs=[-1]) == pytest.approx(np.log(0.8))
    assert analysis.lyapunov_spectrum(chaotic, n_steps=2000, inputs=[1])[0] > 0.1
    (cycle,) = analysis.cycles(chaotic.replace(A=[[0.25]], W1=[[-2.25]]), 2, inputs=[3], dt=0.5)
    assert np.allclose(sorted(cycle.points[:, 0]), [-2, 2.5]) and cycle.stable and cycle.duration == 1
    legend = plots.bifurcation(diagram).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [
        "fixed point",
        "chaos",
        "unstable fixed point",
    ]


@pytest.fixture(scope="module")
def spring():
    """A driven spring, sampled every 10 ms, that rings with a period of 0.2 s and decays in 0.5 s."""
    rng, radius = np.random.default_rng(0), np.exp(-0.01 / 0.5)
    times, pushes = pd.to_timedelta(np.arange(600) * 10, unit="ms"), rng.normal(size=(600, 2))
    x = lfilter([1], [1, -2 * radius * np.cos(2 * np.pi / 20), radius**2], pushes[:, 0])
    data = pd.DataFrame({"x": x, "before": np.r_[0, x[:-1]]}, times) + rng.normal(0, 0.01, (600, 2))
    inputs = pd.DataFrame(pushes, times, ["push", "idle"])
    return MMPLRNN({"x": "gaussian"}, 2, n_hidden=0, verbose=False).fit({"x": data}, inputs), data, inputs


def test_times_come_in_the_unit_of_the_data(spring):
    model = spring[0]
    (rest,) = analysis.fixed_points(model, dt="data")
    assert analysis.time_step(model) == (0.01, "seconds")
    assert np.allclose(rest.periods, 0.2, rtol=0.02) and np.allclose(rest.time_constants, 0.5, rtol=0.1)
    assert analysis.classify(model, n_steps=4000, dt="data").exponent == pytest.approx(-2, rel=0.1)
    (flow,) = analysis.continuous_time(model, dt="data")
    assert np.allclose(np.abs(np.linalg.eigvals(flow.matrix).imag), 2 * np.pi / 0.2, rtol=0.02)
    with pytest.raises(ValueError, match="not its dynamics_"):
        analysis.largest_lyapunov(model.dynamics_, dt="data")


def test_inputs_go_by_name(spring):
    model = spring[0]
    by_name, by_place = (
        analysis.fixed_points(model, inputs=one)[0].point for one in ({"idle": 0, "push": 1}, [1, 0])
    )
    assert np.array_equal(by_name, by_place)
    diagram = analysis.bifurcation(model, [0, 1], "push", inputs={"idle": 0}, n_steps=200)
    ax = plots.bifurcation(diagram, model)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("push", "x")
    assert np.allclose(ax.lines[0].get_ydata(), [0, 10.4], atol=0.5)
    for call, message in [
        (lambda: analysis.classify(model, inputs=[1]), r"each of \['push', 'idle'\]"),
        (lambda: analysis.jacobian(model, np.zeros(2), inputs=[np.nan, 0]), "no gaps"),
        (lambda: analysis.find_attractors(model, inputs={"push": 1}), "idle"),
        (lambda: analysis.bifurcation(model, [0], "psuh"), "Did you mean 'push'"),
        (lambda: analysis.bifurcation(PLRNN([0.5], [[0]], [0]), [0]), "no inputs"),
        (lambda: analysis.fixed_points(PLRNN([0.5], [[0]], [0]), inputs=[1]), "no inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@given(st.integers(0, 1000), FORMS)
def test_integrating_a_flow_for_one_step_gives_the_map(seed, form):
    dynamics, held = random_map(seed, form), np.array([1.0, 0.3])
    states = np.random.default_rng(seed).normal(size=(4, 3))
    flows = analysis.continuous_time(dynamics, states, inputs=held, dt=0.2)
    assert sorted(np.concatenate([one.rows for one in flows])) == [0, 1, 2, 3]
    for flow in flows:
        start = states[flow.rows[0]]
        end = solve_ivp(lambda _, z: flow.velocity(z), (0, 0.2), start, rtol=1e-9, atol=1e-9).y[:, -1]  # noqa: B023
        assert np.allclose(end, dynamics.step(start, held), atol=1e-6) and flow.error < 1e-9


@pytest.mark.parametrize("values", [(1, 1, 0.5), (-0.5, -0.5, 0.9), (-1, -1, -0.3, -0.3, 2)])
def test_a_logarithm_exists_at_one_and_for_paired_negative_eigenvalues(values):
    basis = np.random.default_rng(0).normal(size=(len(values),) * 2)
    matrix = basis * values @ np.linalg.inv(basis)
    assert np.allclose(expm(real_logarithm(matrix)), matrix)


def test_a_map_without_a_flow_says_why():
    for A, reason in (
        ([-0.5, 0.5], "negative eigenvalue -0.5"),
        ([0, 0.5], "zero"),
        ([-0.5, -0.4], "negative"),
    ):
        with pytest.raises(ValueError, match=f"No continuous-time system.*{reason}.*fastest"):
            analysis.continuous_time(PLRNN(A, np.zeros((2, 2)), [1, 1]), [1, 1])
    tent = ShallowPLRNN([[1.5]], [[-3]], [[1]], [-0.5], [0])
    with pytest.warns(UserWarning, match="1 of 2 regions"):
        rising, falling = analysis.continuous_time(tent, [[0.1], [0.2], [0.9]])
    assert rising.matrix == pytest.approx(np.log(1.5)) and falling.matrix is None


def test_a_lifted_map_has_a_flow_once_its_flat_modes_are_slowed():
    plrnn, embed = random_map(0, "shallow").to_plrnn()
    states = embed(np.random.default_rng(0).normal(size=(40, 3)))
    with pytest.raises(ValueError, match="flattens"):
        analysis.continuous_time(plrnn, states)
    flows = analysis.continuous_time(plrnn, states, fastest=0.4)  # below the modes of the map itself
    assert max(one.error for one in flows) < 1e-6


def test_shares_of_a_linear_decoder_are_squared_correlations(spring):
    model, data, inputs = spring
    states = model.infer({"x": data}, inputs).mean
    for directions in (None, np.eye(2)):
        table, axes = analysis.explained_shares(model, {"x": data}, inputs, directions=directions)
        squares = np.corrcoef((states @ axes).T, data.T) ** 2
        assert np.allclose(table["x"], squares[:2, 2:].mean(1), atol=2e-3) and squares[0, 1] < 1e-12


def test_shares_cover_labels_and_the_papers_form(model, cycle, side):
    table = analysis.explained_shares(model, {"x": cycle.observed, "side": side}).table
    assert table["x"].sum() == pytest.approx(0.98, abs=0.01) and table["side"][0] > 0.8
    assert table[2:].abs().sum().max() < 0.1
