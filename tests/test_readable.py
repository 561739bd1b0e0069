"""Small models, equations, regions, links and error bars."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from matplotlib.mathtext import MathTextParser
from scipy.linalg import block_diag
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

from mmplrnn import MMPLRNN, FitWarning, ShallowPLRNN, analysis, load, metrics, plots, systems
from mmplrnn._training.distillation import forced_run, pruned
from mmplrnn.settings import training_data

pytestmark = pytest.mark.filterwarnings("ignore::mmplrnn.FitWarning")


def quick(data, inputs=None, families=None, **options):
    families = families or dict.fromkeys(data, "gaussian")
    return MMPLRNN(families, effort="quick", verbose=False, **options).fit(data, inputs)


def tent(slope):
    return ShallowPLRNN([[slope]], [[-2 * slope]], [[1]], [-0.5], [0], mu0=[0.3])


def random_dynamics(rng, size, n_hidden, n_inputs=0):
    shapes = (size, size), (size, n_hidden), (n_hidden, size), (n_hidden,), (size,), (size, n_inputs)
    return ShallowPLRNN(*(0.3 * rng.standard_normal(shape) for shape in shapes), Sigma=0.1)


@pytest.fixture(scope="module")
def oscillator():
    """Two channels in odd names and units, a label, a count and an input."""
    rng, run = np.random.default_rng(0), systems.van_der_pol(500, 0.01)
    times = pd.date_range("2024-01-01", periods=500, freq="6h")
    data = {
        "x": pd.DataFrame(run.observed * [1e-3, 40] + [0, 1e5], times, ["u0", "air $p_1$ <b>"]),
        "side": pd.Series(np.where(run.clean[:, 0] > 0, "right", "left"), times),
        "calls": pd.Series(rng.poisson(np.exp(1 + run.clean[:, 0] / 2)), times),
    }
    inputs = pd.DataFrame({"dose": rng.normal(50, 10, 500)}, times)
    families = {"x": "gaussian", "side": "categorical", "calls": "poisson"}
    return quick(data, inputs, families, n_latent=3, n_hidden=4), data, inputs


@pytest.fixture(scope="module")
def chain():
    """a drives b at once, b drives c two steps later, d is alone, and the input drives a."""
    rng = np.random.default_rng(1)
    x, drive = rng.standard_normal((4000, 4)), rng.standard_normal(4000)
    for t in range(2, len(x)):
        x[t] += [0.7, 0.5, 0.4, 0.8] * x[t - 1] + [0.5 * drive[t], 0.4 * x[t - 1, 0], -0.4 * x[t - 2, 1], 0]
    table, inputs = pd.DataFrame(x * [1, 10, 0.1, 1], columns=list("abcd")), pd.DataFrame({"push": drive})
    return quick({"x": table}, inputs, n_hidden=0), table, inputs


def evaluated(equation, known):
    """Every line of the text, run as Python on the `known` values by symbol."""
    known = dict(known)
    for line in re.sub(r"\n +", " ", equation.text).splitlines():
        if not line.startswith("#"):
            code = re.sub(
                r"`([^`]*)`\[(.*?)\]|(\w+)\[(.*?)\]", lambda m: f"v[{m[1] or m[3]!r}, {m[2] or m[4]!r}]", line
            )
            exec(code, {"v": known, "relu": lambda level: np.maximum(level, 0)})
    return known


def check_equation(model, inputs, digits, tolerance):
    equation, states = model.equation(digits, full=True), model.states_
    known = {(name, "t"): column.to_numpy() for name, column in equation.at(states).items()}
    found = evaluated(equation, known | {(name, "t+1"): column.to_numpy() for name, column in inputs.items()})
    after = equation.at(model.dynamics_.step(states, inputs.to_numpy()))
    for name, column in after.items():
        assert np.abs(found[name, "t+1"] - column).max() < tolerance * (column - known[name, "t"]).std()
    return found


@pytest.mark.parametrize(("digits", "tolerance"), [(None, 0.02), (15, 1e-5)])
def test_the_printed_equation_gives_the_models_step(oscillator, chain, digits, tolerance):
    model, _, inputs = oscillator
    found, decoded = check_equation(model, inputs, digits, tolerance), model.decode(model.states_)
    assert np.allclose(
        np.c_[found["u0", "t"], found["air $p_1$ <b>", "t"]], decoded["x"], rtol=1e-9, atol=1e-12
    )
    assert np.allclose(
        found["eta(calls)", "t"], model.decoders_["calls"].predictors(model.states_)[:, 0], atol=0.01
    )
    check_equation(chain[0], chain[2], digits, tolerance)


def test_the_papers_form_has_an_equation_in_its_own_states(model):
    assert model.equation().names == [f"z{k}" for k in range(model.dynamics_.n_latent)]
    check_equation(model, pd.DataFrame(index=range(len(model.states_))), None, 0.02)


def test_typeset_names_stay_text(oscillator):
    latex = oscillator[0].equation()._repr_latex_()
    assert "<" not in latex and latex.replace(r"\$", "").count("$") == 4
    rows = [row.replace("&", "").replace(r"\lt", "<").replace(r"\gt", ">") for row in latex.split("\n")[2:-2]]
    assert all(MathTextParser("path").parse("$" + row.removesuffix(r" \\{}") + "$").width for row in rows)


def test_a_large_model_shows_its_form(oscillator):
    model = replace_dynamics(oscillator[0], random_dynamics(np.random.default_rng(0), 3, 200, 1))
    assert "200 hidden units" in model.equation().text and len(model.equation().text) < 400
    assert "uu199[t] = relu(" in model.equation(full=True).text


def replace_dynamics(model, dynamics):
    twin = MMPLRNN(**model.get_params(deep=False))
    twin.result_, twin.schema_ = model.result_, model.schema_
    twin.dynamics_ = dynamics
    return twin


def logistic(r, n_pieces=64):
    knots = np.linspace(0, 1, n_pieces + 1)
    slopes = np.diff(r * knots * (1 - knots)) * n_pieces
    return ShallowPLRNN(
        [slopes[:1]], [np.diff(slopes)], np.ones((n_pieces - 1, 1)), -knots[1:-1], [0], mu0=[0.3]
    )


@pytest.mark.parametrize(
    ("dynamics", "memory", "entropy"),
    [
        (tent(1.2), 30, np.log(1.2)),
        (tent(1.5), 14, np.log(1.5)),
        (tent(1.99), 8, np.log(1.99)),
        (tent(1.618), 1, np.log((1 + 5**0.5) / 2)),
        (logistic(3.9999), 6, np.log(2)),
        (logistic(3.6786), 12, np.log(2) / 2),
        (logistic(3.2), 1, 0),
    ],
)
def test_topological_entropy(dynamics, memory, entropy):
    assert analysis.regions(dynamics).entropy(memory) == pytest.approx(entropy, abs=0.03)


@given(st.integers(0, 10**6), st.integers(0, 10))
def test_regions_agree_with_the_map(seed, n_hidden):
    rng = np.random.default_rng(seed)
    dynamics, states = random_dynamics(rng, 3, n_hidden), rng.standard_normal((60, 3))
    found = analysis.regions(dynamics, states, dt=0.5)
    assert np.array_equal(found.active[found.sequence], states @ dynamics.W2.T + dynamics.b > 0)
    assert found.table["share"].is_monotonic_decreasing and found.moves["count"].sum() == 59
    slope = analysis.jacobian(dynamics, state := states[np.argmax(found.sequence == 0)])
    point = found.fixed_points.iloc[0].to_numpy()
    assert np.allclose(dynamics.step(state) + slope @ (point - state), point)
    assert found.table["fixed point"][0].startswith("real") == np.allclose(dynamics.step(point), point)
    period, decay = found.modes.loc[0].iloc[0]
    assert np.abs(np.linalg.eigvals(slope) - np.exp(0.5 * (2j * np.pi / period - 1 / decay))).min() < 1e-9


@pytest.mark.filterwarnings("ignore:`inputs` of trial")
def test_regions_keep_to_trials_rows_and_the_datas_time(oscillator):
    model, data, inputs = oscillator
    parts = [slice(100), slice(200, 300)]
    trials = [
        {name: one.iloc[part].drop(one.index[part][50]) for name, one in data.items()} for part in parts
    ]
    found = analysis.regions(
        model, trials, [inputs.iloc[part].drop(inputs.index[part][50]) for part in parts]
    )
    assert len(found.sequence) == 198 and found.moves["count"].sum() == 2 * 99 and found.unit == "days"
    assert list(found.fixed_points) == ["u0", "air $p_1$ <b>", "calls"]
    stays = found.table["share"] * 200 / 4 / found.table["stay"]
    assert stays.sum() == pytest.approx(2 + found.moves.query("`from` != to")["count"].sum())
    assert 0 < analysis.regions(model, data, inputs, n_hidden=1).kept < 1


def test_responses_are_those_of_statsmodels(chain):
    model, table, inputs = chain
    var = VAR(table, inputs).fit(2)
    exact, scale = var.irf(10).irfs, table.std().to_numpy()
    for k, source in enumerate(table):
        own = analysis.impulse_response(model, source, 10)["value"].unstack("channel")
        assert np.abs((own - exact[:, :, k]) * scale[k] / scale).max(axis=None) < 0.04
    own = analysis.impulse_response(model, "push", 10)["value"].unstack("channel")
    assert np.abs((own - exact @ var.params.loc["push"].to_numpy()) / scale).max(axis=None) < 0.03


def test_bands_are_about_as_wide_as_statsmodels(chain):
    model, table, inputs = chain
    response = analysis.impulse_response(model, "a", 3).query("time > 0")
    errors = VAR(table, inputs).fit(2).irf(3).stderr()[1:, :, 0].T.ravel()
    assert 0.6 < np.median((response["high"] - response["value"]) / (1.645 * errors)) < 2


def test_links_are_the_direct_ones(chain):
    found = analysis.links(chain[0])
    assert found.loc[found["drives"], "sign"].to_dict() == {("a", "b"): 1, ("b", "c"): -1}
    spread = chain[1].std() / [1, 10, 0.1, 1]
    assert found.loc[("a", "b"), "strength"] == pytest.approx(0.4 * spread["a"] / spread["b"], rel=0.15)


def test_a_nonlinear_response_is_the_difference_of_two_runs(oscillator):
    model = oscillator[0]
    response = analysis.impulse_response(model, "dose", 4, size=300)
    moved = (plain := model.states_[::3]) + 300 * model.dynamics_.F[:, 0]
    for _ in range(4):
        moved, plain = (model.dynamics_.step(one, model.typical_inputs_) for one in (moved, plain))
    change = (model.decode(moved)["x"] - model.decode(plain)["x"]).mean(0) / 300
    assert response["value"].xs(1.0, level="time").iloc[:2].tolist() == pytest.approx(change)
    own = analysis.impulse_response(model, "u0", 2)["value"].xs(0.0, level="time")
    assert own["u0"] == pytest.approx(1) and own["side = left"] == pytest.approx(-own["side = right"])


def test_intervals_of_a_decay_cover_it():
    rows = []
    for seed in range(8):
        x = lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(size=600))
        found = analysis.findings(quick({"x": x}, n_hidden=0, n_latent=[1, "auto"][seed % 2]))
        assert found.kind in ("fixed point", "undecided") and found.fixed_points["stable"].tolist() == [True]
        rows.append(found.table.loc["largest exponent"])
    table = pd.DataFrame(rows)
    assert ((table["low"] < np.log(0.8)) & (np.log(0.8) < table["high"])).sum() >= 6
    assert (table["high"] - table["low"]).median() < 4 * 1.645 * np.sqrt((1 - 0.64) / 600) / 0.8


def test_a_decay_as_slow_as_the_recording_is_undecided(chain):
    model = chain[0]
    slow = model.dynamics_.replace(A=0.9999 * np.eye(model.dynamics_.n_latent))
    found = analysis.findings(twin := replace_dynamics(model, slow))
    assert found.kind == "undecided" and "no draws" in found.reason and found.table["low"].isna().all()
    twin.result_ = replace(twin.result_, restarts=[slow] * 3)
    assert "too short" in analysis.findings(twin).reason and analysis.classify(twin).kind == "undecided"


@pytest.mark.parametrize(
    ("ratio", "kind"), [(1.4143, "quasi-periodic"), (1.6181, "quasi-periodic"), (2, "cycle")]
)
def test_a_run_that_covers_a_sheet_is_no_cycle(ratio, kind):
    turns = [[[np.cos(one), -np.sin(one)], [np.sin(one), np.cos(one)]] for one in (0.2, 0.2 * ratio)]
    torus = ShallowPLRNN(
        block_diag(*turns), np.zeros((4, 0)), np.zeros((0, 4)), [], np.zeros(4), mu0=[1, 0, 1, 0]
    )
    assert analysis.classify(torus, n_steps=20_000).kind == kind


@given(st.integers(0, 10**6))
def test_pruning_keeps_the_units_that_matter(seed):
    rng = np.random.default_rng(seed)
    dynamics, states = random_dynamics(rng, 3, 8), rng.standard_normal((500, 3))
    dynamics = dynamics.replace(W1=dynamics.W1 * (np.arange(8) == 5), b=np.zeros(8))
    small, kept = pruned(dynamics, states, 1)
    assert kept == pytest.approx(1) and np.allclose(small.step(states), dynamics.step(states))


def test_a_forced_run_is_the_plain_loop():
    rng = np.random.default_rng(0)
    dynamics, targets = random_dynamics(rng, 3, 2, 1), rng.standard_normal((80, 2))
    parts = [{"x": one} for one in np.split(targets, 2)]
    trials = training_data({"x": "gaussian"}, parts, list(rng.standard_normal((2, 40, 1)))).trials
    run = np.pad(targets, ((0, 0), (0, 1)))
    for t in np.flatnonzero(~trials.first):
        run[t] = dynamics.step(run[t - 1], trials.inputs[t])
        run[t, :2] += 0.3 * (targets[t] - run[t, :2])
    assert np.allclose(forced_run(dynamics, trials, targets, 0.3), run)


def test_two_hidden_units_keep_a_cycle_and_make_an_ordinary_model(tmp_path):
    recording = systems.van_der_pol(600, 0.02)
    full = quick(data := {"x": recording.observed}, n_latent=2, n_hidden=12)
    before = full.simulate(50)["x"]
    analysis.simplify(full, data, 2).save(tmp_path / "small.npz")
    simple = load(tmp_path / "small.npz")
    assert simple.dynamics_.n_hidden == simple.n_hidden == 2 and np.array_equal(
        full.simulate(50)["x"], before
    )
    assert analysis.classify(simple.dynamics_).turn == pytest.approx(76.3, rel=0.15)
    assert metrics.mixture_kl(recording.reference[:2000], simple.simulate(2000)["x"], 0.1) < 0.2
    assert simple.simplification_["chosen"].sum() == 1 and "Simplified from 12" in simple.summary()
    assert len(plots.simplification(simple).lines) == 2
    assert simple.set_params(warm_start=True).fit(data).dynamics_.n_hidden == 2 and simple.summary()


def test_hidden_units_that_a_linear_system_does_not_need_are_dropped():
    drive = np.random.default_rng(0).normal(20, 5, size=(1000, 1))
    data = {"x": lfilter([1], [1, -0.8], drive[:, 0] - 20 + np.random.default_rng(1).normal(size=1000))}
    simple = analysis.simplify(quick(data, drive, n_latent=1, n_hidden=6), data, inputs=drive)
    assert simple.dynamics_.n_hidden == 0 and simple.simplification_["as_good"].all()
    assert analysis.impulse_response(simple, "input 0", 1)["value"].tolist() == pytest.approx(
        [1, 0.8], abs=0.05
    )


def test_the_full_model_stays_if_no_smaller_one_is_as_good(monkeypatch):
    monkeypatch.setattr("mmplrnn.analysis._simplify.SIZES", (0,))
    full = quick(data := {"x": systems.lorenz(600, 0.01).observed}, n_latent=3, n_hidden=12)
    with pytest.warns(FitWarning, match="No smaller model"):
        same = analysis.simplify(full, data)
    assert same.dynamics_ is full.dynamics_ and same.simplification_["chosen"].tolist() == [False, True]
    assert full.simplification_.empty and "None of 1" in same.summary()


def test_the_papers_form_and_labels_can_be_simplified(model, cycle, side):
    simple = analysis.simplify(model, data := {"x": cycle.observed, "side": side}, 0)
    assert simple.dynamics_.n_hidden == 0 and (simple.predict(data)["side"] == side).mean() > 0.9


def test_pictures_keep_names_as_text(oscillator):
    model, data, inputs = oscillator
    name, found = "air $p_1$ <b>", analysis.regions(model, data, inputs)
    axes = [
        plots.regions(found, data["x"][name], data["side"]),
        plots.impulse_response(analysis.impulse_response(model, name), [name]),
    ]
    for ax in [*axes, plots.links(analysis.links(model)), plots.region_graph(found)]:
        ax.figure.canvas.draw()
    assert all(ax.get_ylabel() == name and not ax.yaxis.label.get_parse_math() for ax in axes)
    assert "<b>" not in analysis.findings(model)._repr_html_()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model, data, inputs: analysis.simplify(model, data, 5, inputs=inputs), "has 4 hidden units"),
        (lambda model, data, inputs: analysis.simplify(model, data, -1, inputs=inputs), "n_hidden"),
        (lambda model, data, inputs: analysis.simplify(model, data, 2), "inputs"),
        (lambda model, data, inputs: analysis.impulse_response(model, "dos"), "Did you mean 'dose'"),
        (lambda model, data, inputs: analysis.impulse_response(model, "dose", size=0), "other than zero"),
        (lambda model, data, inputs: analysis.regions(model, np.zeros((5, 9))), "states"),
        (lambda model, data, inputs: analysis.regions(tent(3)), "diverges"),
        (lambda model, data, inputs: plots.regions(analysis.regions(tent(1.5)), [1, 2]), "each of the"),
        (lambda model, data, inputs: plots.simplification(model), "no curve"),
        (lambda model, data, inputs: model.equation(digits=0), "digits"),
    ],
)
def test_mistakes_are_named(oscillator, call, words):
    with pytest.raises(ValueError, match=words):
        call(*oscillator)
