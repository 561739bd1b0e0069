"""Populations of neurons: the mathematics, the binning, and what a user does."""

from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import papermill
import pynwb
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import approx_fprime

from mmplrnn import MMPLRNN, ShallowPLRNN, load, plots, populations, systems
from mmplrnn._cli import main
from mmplrnn._data.trials import Trials
from mmplrnn._inference.filtering import filter_states, particle_estimate
from mmplrnn._inference.smoother import Objective, Prior, StateSpaceModel, infer_states, newton_step
from mmplrnn._training import embedding, population_em
from mmplrnn.decoders import Gaussian, Poisson
from mmplrnn.populations import Binned, bin_spikes

pytestmark = pytest.mark.filterwarnings("ignore::mmplrnn.FitWarning")
SMALL = {"n_latent": 6, "n_hidden": 0, "effort": "quick", "verbose": False}


def simulated(*sizes, **options):
    made = systems.population(*sizes, **options)
    return made, bin_spikes(made.spikes, made.trials, condition="target")


@pytest.fixture(scope="module")
def fitted():
    made, trials = simulated(32, 80, 30, 2)
    return made, trials, populations.fit(trials[:56], condition_as="input", verbose=False)[0]


def small_system():
    rng, none = np.random.default_rng(0), np.zeros((0, 2))
    A, F, F0 = rng.normal(size=(2, 2)) / 2, rng.normal(size=(2, 1)), rng.normal(size=(2, 1))
    dynamics = ShallowPLRNN(
        A, none.T, none, [], [0.1, 0], F, [[0.3, 0.1], [0.1, 0.2]], [1, -1], F0, [[2, -0.5], [-0.5, 0.4]]
    )
    seen = Gaussian()
    seen.start(y := rng.normal(size=(5, 2)), 0)
    seen.weights, seen.offset, seen.shape, seen.rectified = np.eye(2), np.zeros(2), np.zeros((1, 2)), False
    return StateSpaceModel(dynamics, {"y": seen}, Prior(np.zeros(2), np.eye(2))), Trials(
        {"y": y}, rng.normal(size=(5, 1)), (5,)
    )


def dense_prior(dynamics, inputs, scales):
    spread = np.linalg.inv(np.eye(10) - np.kron(np.eye(5, k=-1), dynamics.A))
    drive = np.r_[dynamics.mu0 + dynamics.F0 @ inputs[0], (dynamics.h + inputs[1:] @ dynamics.F.T).ravel()]
    noise = linalg.block_diag(dynamics.Sigma0, *(one * dynamics.Sigma for one in scales[1:]))
    return spread @ drive, spread @ noise @ spread.T


@pytest.mark.parametrize("scales", [np.ones(5), np.array([7, 0.1, 30, 1, 2])])
def test_the_smoother_with_an_onset_and_scaled_noise_is_dense_algebra(scales):
    model, trials = small_system()
    mean, cov = dense_prior(model.dynamics, trials.inputs, scales)
    gain = cov @ np.linalg.inv(cov + np.eye(10))
    found = newton_step(Objective(model, trials, np.zeros((5, 0, 0)), 1 / scales), np.zeros((5, 2)))
    assert np.allclose(found.mean.ravel(), mean + gain @ (trials.values["y"].ravel() - mean))
    assert np.allclose(found.cov[2], (cov - gain @ cov)[4:6, 4:6])


def test_runs_the_filter_and_the_likelihood_all_use_the_onset():
    model, trials = small_system()
    mean, cov = dense_prior(model.dynamics, trials.inputs, np.ones(5))
    beliefs, rng = infer_states(model, trials), np.random.default_rng(0)
    exact = stats.multivariate_normal(mean, cov + np.eye(10)).logpdf(trials.values["y"].ravel())
    assert np.isclose(particle_estimate(model, trials, beliefs, 20, rng).log_likelihood, exact)
    assert np.allclose(filter_states(model, trials).mean[-1], beliefs.mean[-1])
    runs = np.array([model.dynamics.simulate(5, None, trials.inputs, True, rng).ravel() for _ in range(4000)])
    assert np.allclose(runs.mean(0), mean, atol=0.08) and np.allclose(np.cov(runs.T), cov, atol=0.15)


def test_the_sums_of_the_m_step_are_those_of_draws():
    rng = np.random.default_rng(1)
    dynamics = ShallowPLRNN(np.eye(2), np.zeros((2, 3)), rng.normal(size=(3, 2)), rng.normal(size=3), [0, 0])
    root = 0.1 * rng.normal(size=(4, 4))
    joint, mean = root @ root.T, rng.normal(size=(40, 2))
    spread = population_em.Spread(joint[:2, :2], joint[2:, 2:], joint[2:, :2], joint[:2, :2])
    sums = population_em.transition_sums(dynamics, Trials({}, np.zeros((40, 0)), (2,) * 20), mean, spread)
    before, after = np.hsplit(
        (mean.reshape(20, 4) + rng.normal(size=(20_000, 20, 4)) @ root.T).reshape(-1, 4), 2
    )
    design = np.c_[before, np.maximum(before @ dynamics.W2.T + dynamics.b, 0), np.ones(len(before))]
    for own, drawn in zip(sums, (design.T @ design, after.T @ design, after.T @ after)):
        assert np.allclose(own, drawn / 20_000, atol=0.04)


def test_a_units_gradient_is_that_of_its_exact_expected_log_likelihood():
    rng = np.random.default_rng(2)
    mean, cov, y = (
        rng.normal(size=(200, 2)),
        np.array([[0.1, 0.03], [0.03, 0.2]]),
        rng.poisson(1, (200, 1)) * 1.0,
    )
    y[::7] = np.nan
    decoder = Poisson()
    decoder.weights, decoder.offset = np.array([[0.4, -0.3]]), np.array([0.2])

    def exact(own):
        eta = mean @ own[:2] + own[2]
        return np.nansum(y[:, 0] * eta - np.exp(eta + own[:2] @ cov @ own[:2] / 2))

    sums = population_em.unit_sums(decoder, y, mean, cov)
    assert np.allclose(sums.gradient[0], approx_fprime([0.4, -0.3, 0.2], exact), rtol=0.005)


def test_counts_are_drawn_with_their_dispersion():
    decoder = Poisson()
    decoder.dispersion = np.array([0.5, 1, 2.5])
    counts = decoder.sample(np.full((200_000, 3), np.log(4.1)), np.random.default_rng(0))
    assert np.allclose(counts.mean(0), 4.1, rtol=0.01)
    assert np.allclose(counts.var(0) / 4.1, decoder.dispersion, atol=0.06)


def test_a_few_axes_of_many_channels_are_the_exact_ones():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(700, 3)) * [3, 2, 1] @ rng.normal(size=(3, 650)) + rng.normal(size=(700, 650))
    (few, axes), (every, exact) = embedding.principal_axes(columns, 3), embedding.principal_axes(columns)
    assert np.allclose(few, every[:3]) and np.allclose(np.abs(axes.T @ exact[:, :3]), np.eye(3), atol=1e-4)


def test_batches_hardly_change_a_fit(monkeypatch):
    trials = simulated(20, 24, 20, 2)[1]
    whole = populations.rates(populations.fit(trials, **SMALL)[0], trials)
    monkeypatch.setattr(population_em, "BATCH_ENTRIES", 4000)
    assert np.allclose(populations.rates(populations.fit(trials, **SMALL)[0], trials), whole, rtol=0.03)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([0.005, 0.02, 0.1]), st.sampled_from([-0.3, 0, "from"]))
def test_bins_are_a_histogram_about_each_event(seed, step, begin):
    rng = np.random.default_rng(seed)
    spikes, go = [rng.uniform(0, 30, 900) for _ in range(3)], rng.uniform(2, 28, 6)
    table = {"go": go, "from": go - rng.random(6), "to": go + 0.3 + rng.random(6)}
    trials = bin_spikes(spikes, table, event="go", window=(begin, "to"), step=step)
    for k, (counts, times) in enumerate(zip(trials.counts, trials.times)):
        edges = go[k] + np.r_[times - step / 2, times[-1] + step / 2]
        assert np.array_equal(counts.T, [np.histogram(one, edges)[0] for one in spikes])
        first = table["from"][k] if begin == "from" else go[k] + begin
        assert -1e-8 < edges[0] - first < step and 0 <= table["to"][k] - edges[-1] < step
        assert np.allclose((times / step) % 1, 0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"event": "og"}, "no column 'og'"),
        ({"window": (-200, 600)}, "in seconds"),
        ({"step": 20}, "fewer than 2 bins"),
        ({"window": (0.5, 0.1)}, "fewer than 2 bins"),
        ({"window": (0, "5s")}, "share their spikes"),
        ({"event": "target"}, "same time in 'target'"),
        ({"window": 0.5}, "two ends"),
        ({"step": 1e-9}, "The table of counts"),
        ({"condition": "go"}, "most occur once"),
        ({"condition_as": "inputs"}, "'input'"),
    ],
)
def test_a_mistake_is_named(options, words):
    made = systems.population(16, 12, 20)
    with pytest.raises((ValueError, MemoryError), match=words):
        populations.fit(made.spikes, made.trials, **options)


def test_spikes_in_milliseconds_do_not_pass_in_silence():
    made = systems.population(16, 40, 20)
    with pytest.raises(ValueError, match="in seconds"):
        bin_spikes([1000 * one for one in made.spikes], made.trials)


def test_times_that_mean_something_else_are_noticed():
    made = systems.population(16, 20, 20)
    go = made.trials["go"]
    with pytest.raises(ValueError, match="not of each trial"):
        bin_spikes(made.spikes, {"go": 0.6 + go % 0.1}, event="go", window=(0, "400ms"))
    with pytest.warns(UserWarning, match="1 of 20 trials have no time"):
        assert (
            len(bin_spikes(made.spikes, {"go": go.where(go.index != 7, 0)}, event="go", window=(0, 0.4)))
            == 19
        )
    with pytest.warns(UserWarning, match="2 of 20 trials .* pause"):
        assert len(bin_spikes([one[(one < go[5]) | (one > go[7])] for one in made.spikes], made.trials)) == 18
    with pytest.warns(UserWarning, match="milliseconds"):
        populations.fit(replace(bin_spikes(made.spikes, made.trials), step=200), **SMALL)


def test_held_out_units_are_predicted_nearly_as_by_the_truth(fitted):
    made, trials, model = fitted
    test = np.array(trials[56:].counts)
    rates = np.empty_like(test)
    for turn in range(4):
        shown = replace(trials[56:], counts=np.where(np.arange(32) % 4 == turn, np.nan, test))
        rates[..., turn::4] = np.array(populations.rates(model, shown))[..., turn::4]
    own, true, null = (
        stats.poisson.logpmf(test, one).sum() / test.sum() / np.log(2)
        for one in (0.02 * rates, 0.02 * made.rates[56:], test.mean((0, 1)))
    )
    assert np.isclose(populations.co_smoothing(model, trials[56:]), own - null, rtol=0.02)
    assert 0.75 * (true - null) < own - null < true - null
    assert not model.dynamics_.n_hidden and model.candidates_["n_hidden"].any()


@pytest.mark.parametrize("condition_as", ["input", "none"])
def test_generated_trials_have_their_conditions_averages(fitted, condition_as):
    made, trials, model = fitted
    if condition_as == "none":
        model = populations.fit(trials[:56], condition_as="none", **SMALL | {"effort": "normal"})[0]
    true = trials.table(list(made.rates)).groupby(["condition", "time"]).mean().to_numpy()
    new = populations.generate(model, trials[:56], n_trials=150).table().groupby(["condition", "time"]).mean()
    errors = gaussian_filter1d((new.to_numpy() - true).reshape(4, 30, -1), 2, axis=1)
    assert np.mean(errors**2) < 0.15 * true.var(0).mean()


def test_by_default_rates_cannot_know_their_condition():
    trials = simulated(20, 24, 20, 2)[1]
    relabelled = replace(trials, conditions=trials.conditions[::-1])
    one, other = (populations.rates(*populations.fit(own, **SMALL)) for own in (trials, relabelled))
    assert np.array_equal(one, other)


def test_generated_conditions_part_at_a_late_cue():
    rng, sides = np.random.default_rng(0), np.resize([-1, 1], 40)
    course = sides[:, None] * np.clip((np.arange(30) - 15) / 4, 0, 1)
    true = 0.5 * np.exp(course[..., None] * rng.normal(0, 0.7, 24))
    model, trials = populations.fit(Binned(rng.poisson(true), 0.02, sides), **SMALL)
    made = np.mean(populations.generate(model, trials, 1, n_trials=300).counts, 0)
    assert np.corrcoef(np.log(made[25:].mean(0)), np.log(true[1, -1]))[0, 1] > 0.9


def test_trajectories_are_ordered_and_give_back_the_predictors(fitted):
    _, trials, model = fitted
    found = populations.trajectories(model, trials[:56])
    courses = np.vstack(found.courses)
    assert np.allclose(np.cov(courses.T) / np.cov(courses.T).trace(), np.diag(found.explained), atol=0.01)
    assert (np.diff(found.explained) <= 0).all() and found.explained[:4].sum() > 0.97
    states = np.vstack([one.mean for one in model.infer(**populations.arguments(model, trials[:56]))])
    assert np.allclose(
        courses @ found.loadings,
        (states - model.states_.mean(0)) @ model.decoders_["spikes"].weights.T,
        atol=0.01,
    )


def test_known_kicks_are_found_in_time_direction_and_size():
    made, trials = simulated(60, 80, 30, 2, kicked=0.5, seed=3)
    found = populations.kicks(populations.fit(trials[:50], **SMALL | {"effort": "normal"})[0], trials[50:])
    sizes, true = np.linalg.norm(found.courses, axis=2), made.kicks[50:]
    kicked = true.any(1)
    assert np.mean(np.abs(sizes.argmax(1) - made.trials["kick"][50:] // 0.02)[kicked] <= 1) > 0.8
    assert np.median(sizes.max(1)[kicked]) > 2 * np.median(sizes.max(1)[~kicked])
    total = np.array([one[k] for one, k in zip(found.courses, sizes.argmax(1))]) @ found.loadings
    assert (
        np.median(np.linalg.norm((total - true)[kicked], axis=1) / np.linalg.norm(true[kicked], axis=1)) < 0.6
    )


def test_other_bins_units_or_conditions_are_refused(fitted):
    _, trials, model = fitted
    for change, words in [
        ({"step": 0.04}, "Bin them alike"),
        ({"conditions": [45] * 80}, "not seen '45'"),
        ({"conditions": None}, "have none"),
        ({"units": [f"other {k}" for k in range(32)]}, "other"),
        ({"starts": 0.2}, "Cut them alike"),
    ]:
        with pytest.raises(ValueError, match=words):
            populations.rates(model, replace(trials, **change))


def test_units_in_another_order_keep_their_own_rates(fitted):
    _, trials, model = fitted
    turned = replace(trials[:2], counts=[one[:, ::-1] for one in trials[:2].counts], units=trials.units[::-1])
    assert np.allclose(
        np.array(populations.rates(model, turned))[..., ::-1], populations.rates(model, trials[:2])
    )
    one, other = (populations.generate(model, own, n_trials=2).table() for own in (turned, trials[:2]))
    assert one[other.columns].equals(other)


def test_the_unit_of_an_input_does_not_matter():
    trials = simulated(20, 24, 20, 2)[1]
    runs = []
    for scale, shift in ((1, 0), (1000, 50)):
        cues = [np.full((20, 1), scale * (one == 90) + shift) for one in trials.conditions]
        model = MMPLRNN({"n": "poisson"}, **SMALL).fit([{"n": one} for one in trials.counts], cues)
        runs.append(model.simulate(20, inputs=cues[0])["n"])
    assert np.allclose(*runs, rtol=1e-3)


def test_a_label_is_decoded_from_the_spikes(fitted):
    trials = fitted[1]
    model = populations.fit(trials[:56], condition_as="label", **SMALL | {"n_latent": 8})[0]
    guesses = [
        pd.Series(one["condition"]).mode()[0]
        for one in model.predict(**populations.arguments(model, trials[56:]))
    ]
    assert np.mean(np.array(guesses) == trials[56:].conditions.astype(str)) > 0.8


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_gaps_silent_units_unequal_trials_and_a_signal(family):
    made, trials = simulated(24, 30, 30, 2)
    rng = np.random.default_rng(0)
    data = [
        {
            "n": np.where(rng.random((n, 24)) < 0.1, np.nan, one[:n]) * (np.arange(24) > 0),
            "x": np.log(rates[:n, 5]),
        }
        for one, rates, n in zip(trials.counts, made.rates, rng.integers(8, 30, 30))
    ]
    model = MMPLRNN({"n": family, "x": "gaussian"}, **SMALL).fit(data)
    guess = model.predict([{"n": one["n"]} for one in data])
    assert np.corrcoef(*(np.concatenate([one["x"] for one in part]) for part in (guess, data)))[0, 1] > 0.75
    assert max(one["n"][:, 0].max() for one in guess) < 0.01


def test_a_short_day_gains_from_a_long_one(tmp_path):
    trials = simulated(48, 110, 30, 2, seed=1)[1]
    long, other = (
        Binned([one[:, k::2] for one in part.counts], 0.02, part.conditions)
        for k, part in enumerate([trials[:70], trials[70:]])
    )
    test = replace(other[10:], day="short")
    alone = populations.co_smoothing(populations.fit(other[:10], condition_as="none", **SMALL)[0], test)
    model, days = populations.fit({"short": other[:10], "long": long}, condition_as="none", **SMALL)
    model.save(tmp_path / "days.npz")
    together = populations.co_smoothing(model := load(tmp_path / "days.npz"), test)
    assert together > 1.05 * alone and model.groups_ == list(days)
    populations.add_day(model, test[:10], "later")
    assert populations.co_smoothing(model, replace(test[10:], day="later")) > 0.85 * populations.co_smoothing(
        model, test[10:]
    )
    again = [populations.arguments(model, one)["data"] for one in days.values()]
    model.set_params(warm_start=True).fit(again[0] + again[1], groups=["short"] * 10 + ["long"] * 70)
    assert populations.co_smoothing(model, test) > 0.97 * together


def test_independent_units_get_steady_rates():
    counts = np.random.default_rng(0).poisson(0.2, (40, 20, 20))
    model, trials = populations.fit(Binned(counts, 0.02), verbose=False)
    assert np.vstack(populations.rates(model, trials)).std(0).max() < 1  # of 10 spikes a second


def test_a_warm_start_gains_from_more_trials(fitted):
    trials = fitted[1]
    model = populations.fit(trials[:16], **SMALL)[0]
    before, given = populations.co_smoothing(model, trials[56:]), populations.arguments(model, trials[:56])
    model.set_params(warm_start=True).fit(given["data"], given["inputs"])
    assert populations.co_smoothing(model, trials[56:]) > 1.03 * before


def test_spikes_of_a_chaotic_flow_still_get_its_three_states():
    course, rng = stats.zscore(systems.lorenz(2400).clean), np.random.default_rng(0)
    counts = rng.poisson(np.exp(0.5 * course @ rng.normal(size=(3, 20)))).reshape(24, 100, 20)
    model = populations.fit(Binned(counts, 0.02), effort="quick", verbose=False)[0]
    assert model.dynamics_.n_latent == 3 and model.dynamics_.n_hidden and model.dynamics_.Sigma0 is not None


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    made, folder = systems.population(16, 24, 20, 2), tmp_path_factory.mktemp("session")
    table = made.trials.assign(target=made.trials["target"].map("={}$".format)).drop(columns="kick")
    table.loc[3, "go"] = np.nan
    file = pynwb.NWBFile("simulated", "a", datetime(2024, 1, 1, tzinfo=timezone.utc))
    for name in ("go", "target"):
        file.add_trial_column(name, name)
    for row in table.to_dict("records"):
        file.add_trial(**row)
    for unit, times in enumerate(made.spikes):
        file.add_unit(spike_times=times, obs_intervals=[[0.0, table["stop_time"][20] if unit == 2 else 99.0]])
    file.add_invalid_time_interval(table["go"][0] + 0.05, table["go"][0] + 0.07)
    with pynwb.NWBHDF5IO(folder / "a.nwb", "w") as writer:
        writer.write(file)
    rows = pd.DataFrame({"unit": range(16), "time": made.spikes}).explode("time").sort_values("time")
    rows.to_csv(folder / "spikes.csv", index=False)
    table.to_csv(folder / "trials.csv", index=False, sep=";", decimal=",")
    return folder


def test_nwb_and_tables_give_the_same_trials(session):
    with pytest.warns(UserWarning, match="1 of 24 trials have no time"):
        one, other = (
            bin_spikes(*files, event="go", condition="target").table()
            for files in ([session / "a.nwb"], [session / "spikes.csv", session / "trials.csv"])
        )
    assert one.fillna(other).equals(other) and 3 not in one.index.get_level_values("trial")
    assert one.isna().sum().tolist() == [2, 2, 62, *[2] * 13]


def test_the_command(session, tmp_path, capsys):
    words = [
        "population",
        str(session / "a.nwb"),
        "-o",
        str(tmp_path),
        "--event",
        "go",
        "--window",
        "-0.04",
        "stop_time",
    ]
    assert main([*words, "--condition", "target", "--condition-as", "input", "--effort", "quick", "-q"]) == 0
    rates = pd.read_csv(tmp_path / "rates.csv")
    assert (
        rates.shape == (23 * 22, 19)
        and rates["time"][0] == -0.03
        and rates["condition"].str.startswith("'=").all()
    )
    assert 5 < rates.iloc[:, 3:].mean(axis=None) < 25 and load(tmp_path / "model.npz").dynamics_.n_inputs == 4
    assert main(words) == 1 and "would overwrite" in capsys.readouterr().err


def test_the_general_report_takes_a_population(session, tmp_path):
    words = ["fit", str(session / "a.nwb"), "-o", str(tmp_path), "--modality", "units", "--trial", "trials"]
    assert main([*words, "--step", "0.02", "--effort", "quick", "-q"]) == 0
    assert "bits a spike" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_tutorial_runs_on_a_users_file(session, tmp_path):
    given = {
        "file": str(session / "a.nwb"),
        "event": "go",
        "end": 0.4,
        "condition": "target",
        "effort": "quick",
    }
    notebook = Path(__file__).parents[1] / "nbs" / "08_a_population.ipynb"
    papermill.execute_notebook(
        notebook, tmp_path / "out.ipynb", given | {"output": "m.npz"}, cwd=tmp_path, progress_bar=False
    )
    assert len(load(tmp_path / "m.npz").decoders_["spikes"].offset) == 16


def test_averages_are_taken_at_equal_times_from_the_event():
    trials = Binned([[[9], [1], [2]], [[3], [4]], [[5], [6]]], 0.5, ["a"] * 3, starts=[-0.5, 0, 0])
    line = plots.condition_averages(trials, trials, 0, width=0).lines[0]
    assert line.get_xdata().tolist() == [0.25, 0.75] and np.allclose(line.get_ydata(), [6, 8])
