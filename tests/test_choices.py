"""The rules by which a fit chooses among models, and judges the one that it keeps."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mmplrnn import PLRNN, ShallowPLRNN
from mmplrnn._inference.smoother import StateSpaceModel
from mmplrnn._schema import training_data
from mmplrnn._summary import explain_choice
from mmplrnn._training import finalists
from mmplrnn._training.refinement import linear_map
from mmplrnn._training.scores import RunDistance, diagnose_run, held_out, run_free
from mmplrnn._training.search import ranked_rows
from mmplrnn._training.trainer import FitResult

WAVE = np.sin(np.arange(200) / 3)[:, None]
NONLINEAR = ShallowPLRNN([[0.5]], [[0.1]], [[1]], [0], [0])
LINEAR = linear_map(np.array([[0.5]]), np.zeros(1), np.zeros((1, 0))).replace(Sigma=np.eye(1))


def trials_of(*lengths):
    return training_data({"x": "gaussian"}, [{"x": np.sin(np.arange(n))} for n in lengths]).trials


def candidate(evidence=0, mismatch=1, drift=0):
    return {"evidence": evidence, "mismatch": mismatch, "drift": drift}


@pytest.mark.parametrize(
    ("winner", "loser", "geometry"),
    [
        pytest.param(
            candidate(mismatch=0.5), candidate(evidence=6), True, id="shape outweighs a little evidence"
        ),
        pytest.param(candidate(evidence=36), candidate(mismatch=0), True, id="but not much"),
        pytest.param(
            candidate(evidence=-999), candidate(mismatch=np.inf), True, id="a diverged run comes last"
        ),
        pytest.param(candidate(evidence=-999), candidate(mismatch=np.inf), False, id="in any case"),
        pytest.param(candidate(6, np.inf), candidate(0, np.inf), True, id="evidence ranks the diverged"),
        pytest.param(candidate(evidence=6), candidate(mismatch=0), False, id="and all, without geometry"),
        pytest.param(candidate(drift=-2), candidate(mismatch=0.5, drift=-1.5), True, id="pace counts"),
        pytest.param(candidate(mismatch=0.9, drift=-1.9), candidate(drift=-2), True, id="beyond chance"),
        pytest.param(
            candidate(mismatch=0.9, drift=9), candidate(drift=2), True, id="unless both are out of step"
        ),
    ],
)
def test_the_search_chooses(winner, loser, geometry):
    assert ranked_rows([winner, loser], 200, geometry) == [0, 1]
    assert ranked_rows([loser, winner], 200, geometry) == [1, 0]


@pytest.mark.parametrize("lengths", [(1000,), (37, 43) * 5, (500, 20, 20, 20, 20), (90, 110, 80, 120)])
def test_the_folds_share_out_the_steps_and_the_first_has_the_end(lengths):
    trials = trials_of(*lengths)
    folds = np.array([held_out(SimpleNamespace(trials=trials, horizon=5), fold) for fold in range(5)])
    assert (folds.sum(0) == 1).all() and np.allclose(folds.mean(1), 0.2) and folds[0, -1]
    assert all(part.all() or not part.any() for part in trials.split(folds[0])) == (len(lengths) == 10)


def estimate(dynamics=NONLINEAR, evidence=0, penalty=0):
    return FitResult(StateSpaceModel(dynamics, {}, None), WAVE, None, evidence, penalty)


def test_restarts_that_went_astray_are_not_averaged():
    best, close, astray = (estimate(evidence=one) for one in (1, 0.97, 0.9))
    kept = finalists.model_averages([astray, close, best], 1, 9, np.random.default_rng(0))
    assert [one.evidence for one in kept] == [1, 0.97]


def test_driven_members_are_averaged_evenly_and_others_in_random_shares():
    def n_variants(dynamics, n_averaged):
        members = [estimate(dynamics.replace(h=np.array([h]))) for h in (0, 0.1, 0.5)]
        variants = finalists.model_averages(members, n_averaged, 9, np.random.default_rng(0))
        return len({one.model.dynamics.h.item() for one in variants})

    driven = NONLINEAR.replace(F=np.ones((1, 1)))
    assert (n_variants(NONLINEAR, 3), n_variants(driven, 2), n_variants(driven, 3)) == (9, 9, 1)


def test_inputs_may_push_the_states_further_before_the_clipping():
    def clipped_at(dynamics):
        return -finalists.clipped(estimate(dynamics)).model.dynamics.b.min()

    assert (clipped_at(NONLINEAR), clipped_at(NONLINEAR.replace(F=np.ones((1, 1))))) == pytest.approx(
        (1.5, 3), 0.01
    )


def test_only_hidden_units_that_were_not_counted_out_get_a_clipping():
    def n_hidden(dynamics, asked):
        return finalists.clipped(estimate(dynamics), asked).model.dynamics.n_hidden

    assert n_hidden(NONLINEAR, None) > 1 and n_hidden(NONLINEAR, 1) == 1 and n_hidden(LINEAR, None) == 0


@pytest.mark.parametrize(("slope", "scale"), [(1, 0.5), (0.005, 1)])
def test_the_noise_is_rescaled_only_for_more_than_chance(slope, scale):
    def compare(one, noise=True, blind=False):
        return RunDistance(0, 0, slope * np.log2(one.model.dynamics.Sigma.item() / 0.5))

    final = finalists.finished([estimate(LINEAR)], None, SimpleNamespace(compare=compare), 0.1)
    assert final.fit.model.dynamics.Sigma.item() == pytest.approx(scale)


@pytest.fixture
def noise_as_it_is(monkeypatch):
    monkeypatch.setattr(finalists, "with_likeliest_noise", lambda one: one)


@pytest.mark.parametrize(
    ("winner", "loser", "driven"),
    [
        ({"quiet": 1}, {"drift": 2}, True),
        ({}, {"penalty": 0.1}, False),
        ({"noisy": 1}, {"quiet": 0.1}, False),
        ({"drift": 9}, {"drift": np.nan}, True),
    ],
)
@pytest.mark.usefixtures("noise_as_it_is")
def test_the_best_variant_is_kept(winner, loser, driven, monkeypatch):
    def variant(**scores):  # they ride in the place of its trials
        scores = {"drift": 1, "penalty": 0, "quiet": 0, "noisy": 0} | scores
        return replace(estimate(penalty=scores["penalty"]), trials=scores)

    def compare(one, noise=True, blind=False):
        return RunDistance(0, 0, one.trials["noisy" if noise else "quiet"])

    monkeypatch.setattr(finalists, "drift_error", lambda model, scores, *_: scores["drift"])
    survey, comparison = SimpleNamespace(horizon=5, driven=driven), SimpleNamespace(compare=compare)
    best, worse, worst = variant(**winner), variant(**loser), variant(quiet=50, drift=50)
    for variants in ([worst, best, worse], [worse, best, worst]):
        assert finalists.finished(variants, survey, comparison, 0.1).fit.trials is best.trials


@pytest.mark.usefixtures("noise_as_it_is")
def test_a_variant_whose_runs_break_down_is_passed_over():
    def compare(one, noise=True, blind=False):
        if one.penalty:
            raise FloatingPointError
        return RunDistance(9, 9, 9)

    judges = SimpleNamespace(horizon=5, driven=False), SimpleNamespace(compare=compare), 0.1
    broken = [estimate(penalty=0.1)] * 3
    assert finalists.finished([*broken, estimate()], *judges).fit.penalty == 0
    assert finalists.finished(broken, *judges) is None


def test_a_run_that_escapes_slowly_or_from_a_later_state_has_diverged():
    no_inputs = np.zeros((200, 0))
    slow = PLRNN([1], [[0]], [0.005])
    bistable = ShallowPLRNN([[0.5]], [[2]], [[1]], [-0.5], [0])
    assert run_free(slow, WAVE, WAVE, no_inputs).diverged
    assert run_free(bistable, np.linspace(0, 1, 200)[:, None], WAVE, no_inputs).diverged
    assert not run_free(bistable, np.linspace(0, 0.6, 200)[:, None], WAVE, no_inputs).diverged


@pytest.mark.parametrize(
    ("dynamics", "states", "problem"),
    [
        (NONLINEAR, WAVE, "collapses"),
        (NONLINEAR, WAVE * 0.97 ** np.arange(200)[:, None], None),
        (LINEAR, WAVE, None),
        (ShallowPLRNN([[1.9]], [[-3.8]], [[1]], [0], [0.9]), WAVE, None),
        (PLRNN([1.1], [[0]], [1]), WAVE, "diverges"),
    ],
    ids=["rest against motion", "the data rest too", "a linear model must rest", "a tent map", "growth"],
)
def test_a_problem_is_named_only_where_there_is_one(dynamics, states, problem):
    found = diagnose_run(dynamics, states, states, trials_of(200))["problem"]
    assert problem in found if problem else found is None


@pytest.mark.parametrize("won", [True, False])
def test_a_claim_names_both_models_the_data_and_the_figures(won):
    table = pd.DataFrame(
        {
            "kind": ["linear", "linear", "wide"],
            "trainer": ["few", "many", "forced"],
            "dimension": [2, 12, 4],
            "chosen": [False, not won, won],
            "forecast": [3, 2, 1],
            "cost": [0, 1, 2],
        }
        | {"final": True, "folds": 3, "cross_modal": 1, "spectrum": 0, "geometry": 0}
    )
    first, second, figure, *_ = explain_choice(table)
    models = ["a linear model of 12 states (many)", "a wide model of 4 states (forced)"]
    assert models[won] in first and models[not won] in second and "3 held-out fifth" in second
    assert figure.endswith("1 against 2" if won else "2 against 1")
    assert all("not compared" in explain_choice(alone)[1] for alone in (table[:2], table[2:]))


@pytest.mark.parametrize(
    ("errors", "spreads", "kept"),
    [
        pytest.param([1, 1], [0, 0], 0, id="the leader passes"),
        pytest.param([9, 1], [0, 0], 1, id="it forecasts far worse"),
        pytest.param([1, 1], [2, 0], 1, id="its runs are far too wide"),
        pytest.param([9, 9, 9, 1], [0] * 4, 3, id="later variants get a turn"),
        pytest.param([9, np.nan], [0, 0], None, id="none passes"),
    ],
)
@pytest.mark.usefixtures("noise_as_it_is")
def test_a_refit_must_live_up_to_the_model_that_was_tested(errors, spreads, kept, monkeypatch):
    def place(model):
        return int(model.dynamics.h.item())

    def compare(one, noise=True, blind=False):
        return RunDistance(0, 0, spreads[place(one.model)] if noise else place(one.model))

    monkeypatch.setattr(finalists, "forecast_error", lambda model, *_, **__: errors[place(model)])
    variants = [estimate(NONLINEAR.replace(h=np.array([k]))) for k in range(len(errors))]
    judges = SimpleNamespace(horizon=5, driven=False), SimpleNamespace(compare=compare), 0.1
    final = finalists.finished(variants, *judges, tested=finalists.Tested(None, 1, RunDistance(0, 0, 0)))
    assert (final and place(final.fit.model)) == kept


def test_noise_that_spoils_the_forecasts_is_scaled_back(monkeypatch):
    def compare(one, noise=True, blind=False):
        return RunDistance(0, 0, 0.1 * np.log2(one.model.dynamics.Sigma.item() / 2))

    monkeypatch.setattr(
        finalists, "forecast_error", lambda model, *_, **__: 1.1 * model.dynamics.Sigma.item()
    )
    tested = finalists.Tested(None, 1, RunDistance(0, 0, 0))
    final = finalists.finished(
        [estimate(LINEAR)], None, SimpleNamespace(compare=compare), 0.05, tested=tested
    )
    assert final.fit.model.dynamics.Sigma.item() == 1
