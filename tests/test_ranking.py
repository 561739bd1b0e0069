"""The rules by which the automatic fit ranks its candidates."""

import numpy as np
import pytest

from mmplrnn._training.finalists import Entrant, Final, Ranking, Scores
from mmplrnn._training.nested import Linear, Nested
from mmplrnn._training.scores import RunDistance
from mmplrnn._training.small import Polynomial, Small
from mmplrnn._training.trainer import FitResult, Test
from mmplrnn._training.wide import Wide

LINEAR = Linear(2)


def entry(trainer, *errors, cross_modal=0, spectrum=0, geometry=0, evidence=0, misfit=None):
    """An entry with the logarithm of its error in each fold. A `misfit` gives it a final fit."""
    distance, estimate = RunDistance(spectrum, geometry, 0), FitResult(None, None, None, evidence)
    results = [
        Test(estimate, Scores(0.1 * np.exp(error), 10 * np.exp(cross_modal), distance))
        for error in errors or [0]
    ]
    return Entrant(trainer, results, None if misfit is None else Final(estimate, distance, misfit))


def standings_of(*entries):
    ranking = Ranking(margin=0.1)
    ranking.entries += entries
    return ranking


def trainers(entries):
    return [one.trainer for one in entries]


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        pytest.param(entry(Wide(4), -0.1), entry(Wide(8)), id="forecasts count"),
        pytest.param(entry(Wide(4)), entry(Wide(8), cross_modal=0.1), id="and the other modalities"),
        pytest.param(entry(Wide(4)), entry(Wide(8), spectrum=0.1), id="and the spectrum"),
        pytest.param(entry(Wide(4), geometry=-1), entry(Wide(8)), id="and the shape"),
        pytest.param(entry(Wide(4), spectrum=0.1), entry(Wide(8), 0.15), id="a quick fit's run counts half"),
        pytest.param(
            entry(Wide(4), 0.1, misfit=0), entry(Wide(8), misfit=0.15), id="a final run counts in full"
        ),
        pytest.param(entry(Wide(4), 1, misfit=1), entry(Wide(8)), id="a final fit comes first"),
        pytest.param(entry(Wide(4), 1, 1), entry(Wide(8)), id="then more folds"),
        pytest.param(entry(Small(2), 0.05), entry(Wide(4)), id="wide must lead by the margin"),
        pytest.param(entry(Wide(4)), entry(Small(2), 0.15), id="and by no more"),
        pytest.param(entry(Small(2)), entry(Small(3), evidence=0.02), id="a dimension is charged for"),
        pytest.param(
            entry(Small(3), 0.3, evidence=0.1), entry(Small(2)), id="evidence outweighs a few forecasts"
        ),
        pytest.param(entry(Small(2)), entry(Small(3), 0.6, evidence=5), id="but only so far"),
        pytest.param(entry(LINEAR), entry(Linear(4), 0.1, geometry=-1), id="a blob's shape is chance"),
        pytest.param(entry(LINEAR, 0.1), entry(Linear(4), spectrum=0.1), id="its spectrum is not"),
        pytest.param(entry(Nested(n_hidden=0), 0.05), entry(LINEAR), id="the nested model gets a lead"),
        pytest.param(entry(LINEAR), entry(Nested(n_hidden=0), 0.15), id="of one margin"),
        pytest.param(
            entry(Nested(), 0.05), entry(Nested(n_hidden=0)), id="its hidden units have passed a test"
        ),
    ],
)
def test_ranking(winner, loser):
    for ranking in (standings_of(winner, loser), standings_of(loser, winner)):
        assert ranking._ranked("linear", "nested", "small", "wide") == [winner, loser]


def test_wide_models_share_the_handicap_of_hidden_units_that_a_polynomial_beats():
    entries = entry(Wide(4)), entry(Small(3), 0.2), entry(Polynomial(3), 0.4, evidence=1)
    assert trainers(standings_of(*entries).nonlinear()) == [Polynomial(3), Wide(4), Small(3)]


def test_the_likeliest_is_sought_within_a_class():
    ranking = standings_of(entry(Small(2)), entry(Small(3), evidence=1), entry(Polynomial(3), evidence=2))
    assert ranking.likeliest(Small).trainer == Small(3) and ranking.likeliest(Wide) is None


def test_a_final_fit_speaks_for_its_spectrum_but_not_for_its_shape():
    one = entry(Wide(4), 0, 2, spectrum=0.5, geometry=0.3)
    one.tests.append(Test("best run", Scores(np.e, 1, RunDistance(0.2, 0.3, 0))))
    assert one.best == "best run" and one.scores.error == pytest.approx(1)
    one.final = Final(FitResult(None, None, None), RunDistance(0.1, -2, 0.2), 0)
    assert one.best is one.final.fit and one.scores.distance == pytest.approx((0.1, 0.3, 0.2))


@pytest.mark.parametrize(
    ("nonlinear", "wins", "finalist"),
    [
        (entry(Wide(4), -0.15), True, True),
        (entry(Wide(4), -0.05), False, True),
        (entry(Wide(4), 0.05, geometry=-1), False, True),
        (entry(Wide(4), 0.15, geometry=-3), False, False),
        (entry(Wide(4), geometry=-0.3), False, True),
        (entry(Wide(4), spectrum=0.15), False, True),
        (entry(Wide(4), spectrum=0.25), False, False),
    ],
)
def test_hidden_units_must_earn_their_place(nonlinear, wins, finalist):
    ranking = standings_of(entry(Linear(4), 1), entry(LINEAR), nonlinear)
    assert ranking.nonlinear_wins() == wins
    assert trainers(ranking.finalists(3, nonlinear_asked=False)) == [LINEAR] + [nonlinear.trainer] * finalist
    assert nonlinear in ranking.finalists(3, nonlinear_asked=True)


@pytest.mark.parametrize(
    ("same_size", "nonlinear", "wins"),
    [
        pytest.param(2, entry(Small(2), 0.05, geometry=-1, misfit=-1), True, id="a cycle with fewer states"),
        pytest.param(
            0.1, entry(Small(2), 0.1, geometry=-4, misfit=-1), False, id="springs are linear at that size"
        ),
        pytest.param(2, entry(Small(2), 0.3, geometry=-1, misfit=-1), False, id="no tie"),
        pytest.param(2, entry(Small(2), 0.1, misfit=-1), False, id="no shape"),
        pytest.param(2, entry(Small(2), 0.1, geometry=-1, misfit=4), False, id="its run dies"),
    ],
)
def test_a_tie_goes_to_the_model_with_fewer_states(same_size, nonlinear, wins):
    harmonics = entry(Linear(16), geometry=-3)
    assert standings_of(harmonics, entry(LINEAR, same_size), nonlinear).nonlinear_wins() == wins


def test_a_linear_model_that_beats_the_nested_one_gets_its_final():
    ranking = standings_of(entry(Nested(n_hidden=0), misfit=0), entry(LINEAR, -0.3))
    assert trainers(ranking.finalists(3, nonlinear_asked=False)) == [LINEAR]


def test_a_final_answers_for_its_setback():
    one = entry(Wide(4), misfit=0)
    one.final = one.final._replace(setback=1.2)
    assert one.scores.forecast == pytest.approx(0.12)


@pytest.mark.parametrize(("error", "driven", "wins"), [(0, False, True), (0, True, False), (1, False, False)])
def test_a_better_attractor_excuses_a_worse_forecast_only_in_a_predictable_system(error, driven, wins):
    rival, challenger = entry(Nested(), error, misfit=1), entry(Small(2), error + 0.2, geometry=-1, misfit=-1)
    ranking = standings_of(rival, entry(LINEAR, error + 1), challenger)
    ranking.driven = driven
    assert ranking.nonlinear_wins() == wins


def test_the_evidence_of_a_linear_model_is_no_handicap_for_small_ones():
    entries = entry(Small(2)), entry(Small(3), 0.3, evidence=0.1), entry(LINEAR, evidence=9)
    assert trainers(standings_of(*entries).nonlinear()) == [Small(3), Small(2)]


def test_either_kind_wins_alone():
    assert trainers(standings_of(entry(Wide(4))).finalists(3, nonlinear_asked=False)) == [Wide(4)]
    assert standings_of(entry(Wide(4))).nonlinear_wins() and not standings_of(entry(LINEAR)).nonlinear_wins()


def test_the_promising_are_the_first_the_best_forecaster_one_of_each_small_class_and_the_close():
    ranking = standings_of(
        entry(Wide(1), 1),
        entry(Wide(2), 1.1),
        entry(Small(2), 1.7),
        entry(Polynomial(2), 1.8),
        entry(Wide(3), 3),
        entry(Wide(4), 0, spectrum=5),
    )
    expected = [Wide(1), Wide(4), Polynomial(2), Small(2), Wide(2)]
    assert trainers(ranking.promising(ranking.nonlinear(), 9)) == expected
    assert trainers(ranking.promising(ranking.nonlinear(), 2)) == expected[:2]
    far = standings_of(entry(Wide(1)), entry(Small(2), 2))
    assert trainers(far.promising(far.nonlinear(), 9)) == [Wide(1)]


def test_a_dropped_trainer_does_not_return_on_the_strength_of_one_easy_fold():
    ranking = standings_of(
        entry(LINEAR, -1.6, -0.5, -0.5), entry(Wide(4), -1.2, 0.2, 0.2), entry(Wide(8), -1)
    )
    assert trainers(ranking.finalists(3, nonlinear_asked=False)) == [LINEAR]
    assert not ranking.nonlinear_wins()
