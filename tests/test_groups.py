"""Groups, traits, families that need more than their own step, and warm starts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, SHORT_EM, fit, numeric_gradient, rmse
from scipy.signal import lfilter
from scipy.stats import norm

from mmplrnn import MMPLRNN, FitWarning, ShallowPLRNN, analysis, load, metrics, plots, systems
from mmplrnn._schema import training_data
from mmplrnn._summary import explain_choice
from mmplrnn._training import matching as analogues
from mmplrnn._training.matching import Moves, Placement, fit_polynomial_map
from mmplrnn._training.pooling import moved_by_analogues, same_channels, surrogate
from mmplrnn.decoders import Decoder, Haemodynamic, NegativeBinomial, Poisson, ZeroInflatedPoisson
from mmplrnn.dynamics._shallow import with_clipping, without_clipping
from mmplrnn.report import write_report
from mmplrnn.settings import EM, Auto

FIXTURES = Path(__file__).parent / "fixtures"
LINEAR = {"n_latent": 2, "n_hidden": 0, "verbose": False}
FORMS = {"paper": {"n_latent": 8, "method": SHORT_EM, "verbose": False}, "shallow": LINEAR}
pytestmark = pytest.mark.filterwarnings("ignore::mmplrnn.FitWarning", "ignore:Too few particles")


@pytest.fixture(autouse=True)
def short_matching(monkeypatch):
    for name, value in {"N_TURNS": 20, "N_DESCENTS": 3, "N_LEADERS": 1, "N_JOINT_ITERATIONS": 30}.items():
        monkeypatch.setattr(f"mmplrnn._training.matching.{name}", value)
    for name, value in {"N_READING_TURNS": 12, "N_FINALISTS": 2}.items():
        monkeypatch.setattr(analogues, name, value)


@pytest.fixture
def few_iterations(monkeypatch):
    counts = {
        "N_ITERATIONS": 3,
        "N_NOISE_ITERATIONS": 2,
        "N_NEWTON_STEPS": 4,
    }
    counts |= {"N_TRIAL_ITERATIONS": 1, "N_PLACEMENTS": 1, "N_TRAIT_ROUNDS": 1}
    for name, value in counts.items():
        monkeypatch.setattr(f"mmplrnn._training.pooling.{name}", value)


def subject(seed, n_channels, n_steps=200):
    """A van der Pol oscillator through its own mixing, and the truth."""
    rng, states = np.random.default_rng(seed), systems.van_der_pol(n_steps, seed=seed).clean
    clean = states @ rng.normal(size=(2, n_channels)) + rng.normal(size=n_channels)
    return clean + rng.normal(0, 0.2, clean.shape), clean, states


def every_family(seed, width):
    rng, (x, clean, states) = np.random.default_rng(seed), subject(seed, width, 120)
    drive, span = (clean - clean.mean(0)) / clean.std(0), rng.uniform(1, 3, 120)
    return {
        "gaussian": x,
        "student_t": x[:, :2],
        "bold": lfilter(Haemodynamic(2.0).response, 1, drive, axis=0) + rng.normal(0, 0.2, x.shape),
        "categorical": np.where(states[:, 0] > 0, "right", "left"),
        "gamma": rng.gamma(5, np.exp(drive / 2)),
        "poisson": rng.poisson(span[:, None] * np.exp(drive)),
        "negative_binomial": rng.negative_binomial(3, 1 / (1 + np.exp(drive))),
        "zip": rng.poisson(span[:, None] * np.exp(drive)) * (rng.random(x.shape) > 0.3),
        "bernoulli": drive + rng.normal(size=x.shape) > 0,
        "ordinal": np.digitize(drive + rng.normal(0, 0.5, x.shape), [-1, 0, 1]),
        "span": span,
    }


@pytest.mark.parametrize("form", FORMS)
def test_everything_works_together_and_is_saved(form, tmp_path, few_iterations):
    trials = [every_family(seed, width) for seed, width in enumerate((3, 2, 3, 4))]
    special = {"bold": Haemodynamic(2.0), "poisson": Poisson("span"), "zip": ZeroInflatedPoisson("span")}
    families = {name: special.get(name, name) for name in trials[0] if name != "span"}
    del trials[1]["gamma"]
    inputs = list(np.random.default_rng(0).normal(size=(4, 120, 1)))
    model = MMPLRNN(families, n_traits=1, warm_start=True, **FORMS[form])
    model.fit(trials[:3], inputs[:3], groups=["a", 7, "a"]).add_group(trials[3], inputs[3], group="new")
    model.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    assert loaded.groups_ == ["a", 7, "new"] and loaded.traits_.equals(model.traits_)
    assert (
        loaded.summary() == model.summary() and "Group 7" in model.summary() and "new" in model._repr_html_()
    )
    assert len(model.for_group("a").states_) == 240 and np.array_equal(
        model.for_group(7).states_, model.states_[120:240]
    )

    def answers(one, trial, group):
        part, drive, live = (
            {name: y[:30] for name, y in trial.items()},
            inputs[0][:30],
            one.online(group=group),
        )
        live.update({name: y[0] for name, y in part.items()}, drive[0])
        return [
            one.predict(part, drive, group=group),
            one.predict(part, drive, causal=True, group=group),
            one.forecast(part, 30, drive, drive, group=group),
            {name: y[0] for name, y in one.sample_forecast(part, 30, drive, drive, 3, group=group).items()},
            one.simulate(30, True, drive, group=group),
            one.decode(one.infer(part, drive, group=group).mean, group=group),
            live.forecast(30, drive),
        ], one.log_likelihood(part, drive, n_particles=100, group=group)

    for trial, group in ((trials[1], 7), (trials[3], "new")):
        (results, likelihood), (again, same) = answers(model, trial, group), answers(loaded, trial, group)
        assert likelihood == same
        for result, other in zip(results, again):
            assert result.keys() == trial.keys() - {"span"}
            assert all(
                y.shape == trial[name][:30].shape and np.array_equal(y, other[name])
                for name, y in result.items()
            )
        assert rmse(results[0]["gaussian"], trial["gaussian"][:30]) < 0.4
    loaded.fit(trials, inputs, groups=["a", 7, "a", "newer"])
    assert loaded.groups_ == ["a", 7, "newer"] and np.isfinite(
        loaded.score(trials[3], inputs[3], group="newer")
    )


def test_the_score_of_a_reading_is_the_likelihood_of_its_mixture():
    rng, length = np.random.default_rng(0), len(analogues.OFFSETS)
    seen, shown = (
        analogues.Stretches(rng.normal(size=(n, length, 2)), np.zeros((n, length, 0))) for n in (5, 9)
    )
    library = analogues.library_of([shown])
    reading = analogues.Reading(rng.normal(size=(3, 2)), np.array([0.5, 2.0]))
    densities = norm.pdf(seen.values[:, None], library.values @ reading.loadings, np.sqrt(reading.noise))
    exact = np.log(densities.prod((2, 3)).sum(1)).mean() / length + np.log(2 * np.pi)
    assert analogues._weights(seen, library, reading)[1] == pytest.approx(exact)


def test_a_misplaced_group_with_a_hidden_direction_is_moved_home():
    rng, truth = np.random.default_rng(0), np.split(systems.lorenz(1500).clean, 5)
    mixings = [[[1, 0], [0, 1], [0.5, -0.5]], *[np.eye(3)] * 4]
    signals = [x @ mixing + rng.normal(0, 0.1, (300, len(mixing[0]))) for x, mixing in zip(truth, mixings)]
    groups = [training_data({"x": "gaussian"}, {"x": x}) for x in signals]
    courses = [0.3 * truth[0][:, ::-1], *truth[1:]]
    moved = moved_by_analogues(groups, courses, [np.zeros((300, 0))] * 5, 4, rng)
    to_height = np.linalg.lstsq(np.c_[moved[1], np.ones(300)], truth[1][:, 2], rcond=None)[0]
    assert rmse(np.c_[moved[0], np.ones(300)] @ to_height, truth[0][:, 2]) < 0.3


def test_counts_are_matched_through_their_link_and_their_exposure(monkeypatch):
    monkeypatch.setattr("mmplrnn._training.pooling.CLEANING_STEPS", 400)  # fewer than there are
    rng, groups, truth = np.random.default_rng(0), [], []
    for seed in range(2):
        states, span = subject(seed, 1, 250)[2], rng.uniform(1, 10, 250)
        counts = rng.poisson(span[:, None] * np.exp(states @ rng.normal(0, 0.8, (2, 5))))
        groups.append(training_data({"y": Poisson("span")}, {"y": counts, "span": span}))
        truth.append(states)
    (signal,) = surrogate(groups, 0, rng)[0].trials.values.values()
    for own, states in zip(np.split(np.c_[signal, np.ones(500)], 2), truth):
        assert rmse(own @ np.linalg.lstsq(own, states, rcond=None)[0], states) < 0.25 * states.std()


@pytest.mark.parametrize("alike", [True, False])
def test_offsets_and_scales_of_groups_do_not_bias_a_decay(alike, monkeypatch):
    monkeypatch.setattr("mmplrnn._training.pooling.OWN_GAIN", 0.1 if alike else -1)
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -0.7], rng.normal(size=(6, 400)))
    trials = [{"x": one * rng.lognormal() + rng.normal(0, 20)} for one in x]
    model = MMPLRNN({"x": "gaussian"}, 1, n_hidden=0, verbose=False).fit(trials, groups=range(6))
    assert model.dynamics_.A.item() == pytest.approx(0.7, abs=0.035)


def linear_fit(trials, family="gaussian"):
    model = MMPLRNN({"x": family}, n_hidden=0, random_state=0, verbose=False)
    return model.fit([{"x": one} for one in trials], groups=range(len(trials)))


def test_groups_of_random_walks_are_not_pulled_back():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(6, 600)).cumsum(1) * rng.lognormal(size=(6, 1)) + rng.normal(0, 20, (6, 1))
    model, inside = linear_fit(walks[:, :300]), []
    for group, x in enumerate(walks):
        for origin in range(300, 570, 45):
            futures = model.sample_forecast({"x": x[:origin]}, 30, group=group)["x"]
            low, high = np.quantile(futures, [0.05, 0.95], axis=0)
            inside.append((low < x[origin : origin + 30]) & (x[origin : origin + 30] < high))
    assert 0.83 < np.mean(inside) < 0.97


@pytest.mark.parametrize("driven", [False, True])
def test_walks_start_at_zero_under_inputs_and_behind_other_channels(driven):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(6, 200, 1))
    walks = (rng.normal(size=(6, 200, 1)) + 0.5 * inputs).cumsum(1)
    groups = []
    for number, (walk, own) in enumerate(zip(walks, inputs)):
        width = 1 if driven else 2 + number % 3
        x = walk * rng.lognormal(size=width) + rng.normal(rng.normal(0, 20, width), 0.3, (200, width))
        groups.append(training_data({"x": "gaussian"}, {"x": x}, own if driven else None))
    (signal,) = surrogate(groups, 0, rng)[0].trials.values.values()
    found, true = signal[:, -1].reshape(6, 200), (walks - walks[:, :1])[..., 0]
    signs = np.sign((found * true).sum(1, keepdims=True))  # a walk looks the same upside down
    assert np.corrcoef((signs * found).ravel(), true.ravel())[0, 1] > 0.93


@pytest.mark.parametrize("n_traits", [0, 1])
def test_matching_gives_walks_no_coordinate_or_bend_of_its_own(n_traits):
    rng = np.random.default_rng(1)
    shown = [
        rng.normal(size=(200, 1)).cumsum(0) * rng.lognormal(size=width) + rng.normal(5, 0.3, (200, width))
        for width in (2, 3, 4, 2, 3, 4)
    ]
    data, traits = surrogate([training_data({"x": "gaussian"}, {"x": x}) for x in shown], n_traits, rng)
    (signal,) = data.trials.values.values()
    assert signal.shape == (1200, 1) and traits.shape == (6, n_traits)
    for x, own in zip(shown, np.split(signal, 6)):
        design = np.c_[x, np.ones(200)]
        assert np.std(own - design @ np.linalg.lstsq(design, own, rcond=None)[0]) < 0.05 * own.std()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_growth_goes_on_in_every_group(family):
    rng = np.random.default_rng(0)
    clean = np.outer([20, 300, 50, 100], np.exp(0.02 * np.arange(230)))
    x = rng.poisson(clean) if family == "poisson" else clean * rng.lognormal(0, 0.02, clean.shape)
    model = linear_fit(x[:3, :200], family).add_group({"x": x[3, :200]}, group=3)
    ends = [model.forecast({"x": one[:200]}, 30, group=k)["x"][-1].item() for k, one in enumerate(x)]
    assert ends == pytest.approx(clean[:, -1], rel=0.2 if family == "poisson" else 0.1)


def test_groups_keep_the_means_and_variances_that_their_inputs_explain():
    rng = np.random.default_rng(0)
    inputs = rng.normal(0, 2, (6, 1)) + rng.lognormal(0, 0.7, (6, 1)) * rng.normal(size=(6, 300))
    x = lfilter([1], [1, -0.6], inputs + 0.3 * rng.normal(size=(6, 300)))
    groups = [
        training_data({"x": "gaussian"}, {"x": one * rng.lognormal() + rng.normal(0, 20)}, own[:, None])
        for one, own in zip(x, inputs)
    ]
    (signal,) = surrogate(groups, 0, rng)[0].trials.values.values()
    assert np.corrcoef(signal.ravel(), x.ravel())[0, 1] > 0.995


def test_a_reversed_channel_is_not_taken_for_the_same():
    x = [0.3]
    for _ in range(399):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    first, second = np.split(np.random.default_rng(0).normal(x, 0.03), 2)
    for sign in (1, -1):
        groups = [training_data({"x": "gaussian"}, {"x": one}) for one in (first, 5 + 3 * sign * second)]
        assert bool(same_channels(groups, 1)) == (sign == 1)


def test_hidden_units_that_win_on_pooled_groups_are_not_called_evidence(study):
    scores = {
        "final": True,
        "folds": 1,
        "trainer": "",
        "forecast": 1,
        "spectrum": 1,
        "geometry": 1,
        "cost": 1,
    }
    table = pd.DataFrame(
        {"kind": ["small", "linear"], "chosen": [True, False], "beats_linear": [True, False]}
        | scores
        | {"dimension": 2, "cross_modal": 1}
    )
    pooled = study[0].for_group("a").diagnostics_["pooled"]
    assert "no evidence" in explain_choice(table, pooled)[-1]
    assert explain_choice(table) == explain_choice(table, pooled)[:-1]


def test_format_version_6_still_opens():
    model, expected = load(FIXTURES / "v6-groups.npz"), dict(np.load(FIXTURES / "v6-groups-expected.npz"))
    data = {name: expected[name] for name in ("student_t", "bold", "poisson", "span")}
    for name, values in model.predict(data, group=7).items():
        assert np.allclose(values, expected[f"predicted {name}"], atol=1e-3)
    assert model.groups_ == ["a", 7] and model.traits_.shape == (2, 1) and model.warm_start


def test_a_family_of_ones_own_keeps_a_name_that_is_now_built_in(tmp_path):
    class StudentT(Decoder):
        log_prob = staticmethod(lambda y, eta: -((y - eta) ** 2))
        mean = staticmethod(lambda eta: eta)
        sample = staticmethod(lambda eta, rng: eta)

    fit({"x": StudentT()}, {"x": subject(0, 2)[0]}, "em-paper").save(tmp_path / "own.npz")
    assert type(load(tmp_path / "own.npz").decoders_["x"]) is StudentT


@pytest.fixture(scope="module")
def study():
    people = [subject(seed, width, 300) for seed, width in enumerate((2, 5, 3, 4), 20)]
    model = MMPLRNN({"x": "gaussian"}, 10, EM(n_restarts=2), verbose=False)
    return model.fit([{"x": x[:200]} for x, _, _ in people[:3]], groups=list("abc")), people


class TestGroups:
    def test_each_group_is_forecast_in_its_own_channels(self, study):
        model, people = study
        for group, (x, clean, _) in zip("abc", people):
            assert (
                rmse(model.forecast({"x": x[:250]}, 30, group=group)["x"], clean[250:280])
                < 0.3 * clean.std(0).mean()
            )

    def test_a_new_group_leaves_the_rest_alone(self, study, tmp_path):
        study[0].save(tmp_path / "study.npz")
        model, (x, clean, _) = load(tmp_path / "study.npz"), study[1][3]
        model.add_group({"x": x[:200]}, group="d")
        assert np.array_equal(model.simulate(50, group="a")["x"], study[0].simulate(50, group="a")["x"])
        assert (
            rmse(model.forecast({"x": x[:250]}, 30, group="d")["x"], clean[250:280])
            < 0.3 * clean.std(0).mean()
        )

    def test_mistakes_name_their_remedy(self, study, model):
        grouped, x = study[0], study[1][0][0]
        fresh, two = MMPLRNN({"x": "poisson"}, 4), [{"x": np.arange(40)}, {"x": -np.arange(40)}]
        for call, message in [
            (lambda: grouped.predict({"x": x}), "give group='a'"),
            (lambda: metrics.forecast_mse(grouped, {"x": x}, "x", 100), "for_group"),
            (lambda: grouped.simulate(5, group="z"), "no group 'z'.*add_group"),
            (lambda: grouped.predict({"x": x}, group="b"), "2 columns, not 5"),
            (lambda: grouped.add_group({"x": x}, group="a"), "already"),
            (lambda: grouped.add_group({"x": 0 * x}, group="z"), "In group 'z'.*constant"),
            (lambda: model.add_group({"x": x}, group="a"), "no groups"),
            (lambda: model.predict({"x": x}, group="a"), "no groups"),
            (lambda: fresh.fit(two, groups="ab"), "list of as many labels"),
            (lambda: fresh.fit(two, groups=[1.5, None]), "text or a whole number"),
            (lambda: fresh.fit(two, groups=["a", "b"]), r"In group 'b' \(trials \[1\].*Poisson"),
            (lambda: fresh.set_params(n_traits=1).fit(two[0]), "at least 2 groups"),
        ]:
            with pytest.raises(ValueError, match=message):
                call()
        assert grouped.groups_ == list("abc")

    def test_each_group_runs_from_its_own_start(self, study):
        model, people = study
        for group, (_, clean, _) in zip("abc", people):
            assert rmse(model.simulate(10, group=group)["x"], clean[:10]) < 0.3 * clean.std(0).mean()

    def test_a_needless_trait_does_not_drive_the_groups_apart(self):
        def recording(seed, width):
            rng = np.random.default_rng(seed)
            drive = rng.normal(size=30).repeat(10)
            kicks = drive / 2 + 0.3 * (rng.normal(size=300) + 1j * rng.normal(size=300))
            spiral = lfilter([1], [1, -0.95 * np.exp(0.3j)], kicks)
            clean = np.c_[spiral.real, spiral.imag] @ rng.normal(size=(2, width))
            return {"x": clean + rng.normal(0, 0.3, clean.shape)}, drive

        trials, inputs = map(list, zip(*map(recording, range(3), (3, 5, 2))))
        model = MMPLRNN({"x": "gaussian"}, 3, n_hidden=0, n_traits=1, verbose=False)
        model.fit(trials, inputs, groups=range(3))
        for group in range(3):
            assert model.for_group(group).decoders_["x"].variance.max() < 0.7**2

    @pytest.mark.parametrize("steps", [("1s", "2s"), ("2s", "1s")])
    def test_another_time_step_is_refused_in_either_order(self, steps):
        x = pd.DataFrame(subject(0, 2)[0])
        trials = [{"x": x.set_axis(pd.timedelta_range(0, periods=200, freq=step))} for step in steps]
        with pytest.raises(ValueError, match="In group 'b'.*time step is .* Resample"):
            MMPLRNN({"x": "gaussian"}, **LINEAR).fit(trials, groups=["a", "b"])

    def test_a_very_short_group_is_pointed_out(self):
        x = subject(0, 2)[0]
        model = MMPLRNN({"x": "gaussian"}, **LINEAR).fit([{"x": x}], groups=["a"])
        with pytest.warns(FitWarning, match="In group 'b': 4 steps are too few"):
            model.add_group({"x": x[:4]}, group="b")

    def test_labels_alone_and_single_channels_can_be_grouped(self):
        people = [subject(seed, 1, 120) for seed in range(3)]
        for family, series in (
            ("gaussian", [x for x, _, _ in people]),
            ("categorical", [z[:, 0] > 0 for _, _, z in people]),
        ):
            model = MMPLRNN({"y": family}, **LINEAR).fit([{"y": y} for y in series[:2]], groups=[0, 1])
            model.add_group({"y": series[2]}, group=2)
            assert (
                rmse(1.0 * model.predict({"y": series[2]}, group=2)["y"], series[2]) < 0.5 * series[2].std()
            )

    @pytest.mark.parametrize(("size", "n_lags"), [(3, 1), (2, 2), (7, 1)])
    def test_the_gradient_of_a_placement_matches_finite_differences(self, size, n_lags):
        rng = np.random.default_rng(0)
        moves = Moves(
            rng.normal(size=(90, n_lags, size)), rng.normal(size=(90, size)), rng.normal(size=(90, 2))
        )
        place = Placement(
            np.eye(size) + rng.normal(0, 0.2, (size, size)), rng.normal(size=size), rng.normal(size=2)
        )
        law = fit_polynomial_map([moves], [place.at(place.vector + 0.1)])
        numeric = numeric_gradient(lambda vector: law.cost(moves, place.at(vector))[0], place.vector)
        assert np.allclose(law.cost(moves, place)[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(0)
    rate, people = np.exp(np.sin(np.arange(260) / 4) - 7)[:, None] * [1, 2], rng.uniform(2e3, 1e5, 260)
    return {"cases": rng.poisson(rate * people[:, None]), "people": people}, rate


class TestExposure:
    @pytest.mark.parametrize("method", ["em", "vi-paper", "scratch"])
    def test_the_unit_of_an_exposure_does_not_matter(self, town, method):
        data, thousands = town[0], town[0] | {"people": town[0]["people"] / 1024}
        results = [
            fit({"cases": Poisson("people")}, one, method).predict(one)["cases"] for one in (data, thousands)
        ]
        assert np.array_equal(*results)

    def test_results_are_counts_at_the_exposure_that_applies(self, town, tmp_path):
        (data, rate), past = town, {name: y[:240] for name, y in town[0].items()}
        model, people = (
            MMPLRNN({"cases": NegativeBinomial("people")}, **LINEAR).fit(past),
            data["people"][:, None],
        )
        assert np.abs(model.predict(data)["cases"] / (rate * people) - 1).mean() < 0.08
        ahead = model.forecast(past, 20, exposure={"people": people[240:]})["cases"]
        assert np.abs(ahead / (rate * people)[240:] - 1).mean() < 0.2
        assert np.allclose(model.forecast(past, 20)["cases"], ahead / people[240:] * people[239])
        assert np.allclose(
            model.sample_forecast(past, 20, exposure=people[240:])["cases"].mean(0), ahead, rtol=0.15
        )
        assert np.allclose(metrics.rolling_forecasts(model, data, "cases", 240, 20)[0], ahead, rtol=0.05)
        assert metrics.forecast_mse(model, data, "cases", 200, 3).max() < 0.1 * data["cases"].var()
        assert metrics.n_step_mse(model, data, "cases", 3).max() < 0.1 * data["cases"].var()
        assert np.allclose(
            plots.posterior(model, data, "cases").lines[1].get_ydata(), (rate * people)[:, 0], rtol=0.4
        )

    def test_an_exposure_holds_until_the_next_one_whether_live_or_not(self, town):
        model = MMPLRNN({"cases": Poisson("people")}, **LINEAR).fit(town[0])
        cases, people = np.full((6, 2), np.nan), np.array([5e4, 9e4, np.nan, 0, np.nan, 1e4])
        cases[0] = 40, 90
        batch, live = model.predict({"cases": cases, "people": people}, causal=True)["cases"], model.online()
        unscaled = model.predict({"cases": cases, "people": np.full(6, 5e4)}, causal=True)["cases"]
        assert np.allclose(batch / unscaled, np.c_[[1, 1.8, 1.8, 0, 1.8, 0.2]], rtol=1e-3)
        for step in range(6):
            live.update({} if step == 4 else {"cases": cases[step], "people": people[step]})
            assert np.allclose(live.predict()["cases"], batch[step], rtol=0.02)
            past = {"cases": cases[: step + 1], "people": people[: step + 1]}
            ahead = model.forecast(past, 2, exposure=[5e4, 9e4, 9e4, 9e4, 9e4, 1e4][step])["cases"]
            assert np.allclose(model.forecast(past, 2)["cases"], ahead)
            assert np.allclose(live.forecast(2)["cases"], ahead, rtol=0.05)

    def test_an_exposure_argument_is_matched_by_name(self, town):
        cases = pd.DataFrame(town[0]["cases"], columns=["north", "south"])
        model = MMPLRNN({"cases": Poisson("people")}, **LINEAR).fit(town[0] | {"cases": cases})
        right, named = model.simulate(2, exposure=[[1e3, 5e4]])["cases"], {"south": 5e4, "north": 1e3}
        for exposure in (pd.Series(named), pd.DataFrame([named] * 2), {"people": pd.DataFrame([named])}):
            assert np.array_equal(model.simulate(2, exposure=exposure)["cases"], right)
        with pytest.raises(ValueError, match=r"`exposure` lacks the columns \['south'\]"):
            model.simulate(2, exposure=pd.DataFrame({"north": [1], "west": [1]}))
        assert plots.posterior(model, town[0], "cases", "south").get_ylabel() == "south"
        with pytest.raises(ValueError, match="no channel 2"):
            plots.posterior(model, town[0], "cases", 2)

    def test_a_bad_exposure_is_refused_and_none_is_a_gap(self, town):
        data, model = town[0], MMPLRNN({"cases": Poisson("people")}, **LINEAR)
        for people, message in [
            (None, "Give 'people'"),
            (-data["people"], "step 0.*exposure is -"),
            (np.ones((260, 3)), "3 columns"),
        ]:
            with pytest.raises(ValueError, match=message):
                model.fit(data | {"people": people})
        closed = np.arange(260) % 7 == 0
        shut = {"cases": data["cases"] * ~closed[:, None], "people": data["people"] * ~closed}
        gaps = data | {"cases": np.where(closed[:, None], np.nan, data["cases"])}
        assert np.allclose(model.fit(shut).infer(shut).mean, model.infer(gaps).mean)
        assert not model.predict(shut)["cases"][closed].any()
        with pytest.raises(ValueError, match="from zero up"):
            model.simulate(5, exposure=-1)


def test_a_report_takes_a_lag_an_exposure_and_wild_entries(tmp_path, few_iterations):
    data = {
        name: y for name, y in every_family(0, 2).items() if name in ("bold", "poisson", "span", "student_t")
    }
    families = {"bold": Haemodynamic(2.0), "poisson": Poisson("span"), "student_t": "student_t"}
    write_report(MMPLRNN(families, **LINEAR), data, folder=tmp_path)
    assert [name for name in pd.read_csv(tmp_path / "states.csv") if name.startswith("z")] == ["z0", "z1"]


def test_the_time_between_scans_must_agree_with_the_index_and_the_last_fit(few_iterations):
    data = {"bold": pd.DataFrame(subject(0, 2)[0], pd.timedelta_range(0, periods=200, freq="2s"))}
    for family, message in [(Haemodynamic(0.5), "tr=0.5, but.* 2 seconds"), ("bold", r"Haemodynamic\(tr=")]:
        with pytest.raises(ValueError, match=message):
            MMPLRNN({"bold": family}, **LINEAR).fit(data)
    model = MMPLRNN({"bold": Haemodynamic(2.0)}, warm_start=True, **LINEAR).fit(data)
    with pytest.raises(ValueError, match="cannot change the modalities"):
        model.set_params(modalities={"bold": Haemodynamic(1.0)}).fit(data)


def test_wild_entries_hardly_move_a_student_t_fit(cycle):
    rng = np.random.default_rng(0)
    x = cycle.observed + (rng.random((300, 2)) < 0.02) * rng.normal(0, 1000, (300, 2))
    model = fit({"x": "student_t"}, {"x": x}, EM(n_restarts=0), n_latent=10)
    assert rmse(model.predict({"x": x})["x"], cycle.clean) < 0.08
    assert rmse(model.predict({"x": x}, causal=True)["x"][10:], cycle.clean[10:]) < 0.15
    assert analysis.classify(model, n_steps=5000, dt=0.1).turn == pytest.approx(7.63, rel=0.05)


class TestWarmStart:
    @pytest.mark.parametrize("method", QUICK)
    def test_every_method_goes_on_from_a_saved_fit(self, method, cycle, tmp_path):
        x, inputs = cycle.observed, 5 + np.random.default_rng(0).normal(size=300)
        first = fit({"x": "gaussian"}, {"x": x[:120]}, method, inputs[:120], warm_start=True)
        first.save(tmp_path / "first.npz")
        second = load(tmp_path / "first.npz").fit({"x": x[:240]}, inputs[:240])
        before, after = (
            one.log_likelihood({"x": x[240:]}, inputs[240:], n_particles=200) for one in (first, second)
        )
        assert after > before - 0.1 and len(second.states_) == 240
        assert (second.result_.encoder is None) == (first.result_.encoder is None)

    @pytest.mark.parametrize("n_hidden", [0, 8, 40])
    def test_ample_data_go_on_without_a_selection(self, n_hidden, cycle, short_selection, monkeypatch):
        brief, x = Auto(n_updates=800, n_restarts=1, n_variants=2), cycle.observed
        model = MMPLRNN({"x": "gaussian"}, 2, brief, verbose=False, n_hidden=n_hidden, warm_start=True)
        before = metrics.forecast_mse(model.fit({"x": x[:120]}), {"x": x}, "x", 240).mean()
        monkeypatch.setattr("mmplrnn._training.auto.SCARCE", 0)
        monkeypatch.delattr("mmplrnn._training.auto.Rounds")
        assert metrics.forecast_mse(model.fit({"x": x[:240]}), {"x": x}, "x", 240).mean() < 1.1 * before
        assert model.dynamics_.n_hidden == n_hidden and "Chosen among" in model.summary()

    def test_a_linear_winner_of_few_data_loses_a_second_selection(self, short_selection, tmp_path):
        x, brief = (
            systems.van_der_pol(800, 0.02, seed=3).observed,
            Auto(n_updates=800, n_restarts=4, n_variants=4),
        )
        first = MMPLRNN({"x": "gaussian"}, "auto", brief, verbose=False, warm_start=True).fit({"x": x[:40]})
        assert first.dynamics_.n_hidden == 0
        first.save(tmp_path / "first.npz")
        second = load(tmp_path / "first.npz").fit({"x": x[:600]})
        assert "beside a linear model" in second.summary() and len(second.states_) == 600
        before, after = (metrics.forecast_mse(one, {"x": x}, "x", 600).mean() for one in (first, second))
        assert after < before / 2

    def test_another_kind_of_model_or_data_is_refused_and_nothing_is_lost(self, cycle):
        data = {"x": cycle.observed}
        model = MMPLRNN({"x": "gaussian"}, warm_start=True, **LINEAR).fit(data)
        before = model.score(data)
        with pytest.raises(ValueError, match="1 columns, not 2.*warm_start=False"):
            model.fit({"x": cycle.observed[:, 0]})
        with pytest.raises(ValueError, match="whether there are groups"):
            model.fit([data], groups=["a"])
        with pytest.raises(ValueError, match="the sizes.*warm_start=False"):
            model.set_params(n_latent=3).fit(data)
        assert model.score(data) == before

    def test_a_clipping_comes_off_whole(self):
        rng = np.random.default_rng(0)
        inner = ShallowPLRNN(
            np.eye(2) / 2,
            rng.normal(size=(2, 4)),
            np.tile(rng.normal(size=(2, 2)), (2, 1)),
            rng.normal(size=4),
            [0, 0],
        )
        back = without_clipping(with_clipping(inner, rng.normal(size=(50, 2)), 0.25))
        assert all(np.array_equal(value, vars(back)[name]) for name, value in vars(inner).items())
        assert without_clipping(inner) is inner
