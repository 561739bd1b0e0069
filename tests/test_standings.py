"""The rules by which the automatic fit ranks its candidates."""

from mmplrnn._fitting.autoregression import Autoregression
from mmplrnn._fitting.linear import Damped, Subspace
from mmplrnn._fitting.selection import Likeness
from mmplrnn._fitting.standings import Entry, Marks, Result, Standings
from mmplrnn._fitting.wide import Wide


def standings_of(errors):
    standings = Standings(margin=0.1)
    for recipe, folds in errors.items():
        results = [Result(None, Marks(error, 1, Likeness(0.1, 0, 0))) for error in folds]
        standings.entries.append(Entry(recipe, results))
    return standings


def test_a_dropped_recipe_does_not_return_on_the_strength_of_one_easy_fold():
    linear = Subspace(2, n_lags=1, ridge=0.1)
    standings = standings_of({linear: [0.2, 0.6, 0.6], Wide(4): [0.3, 1.2, 1.2], Wide(8): [0.35]})
    assert [one.recipe for one in standings.finalists(3, hinges_asked=False)] == [linear]
    assert not standings.hinges_win()


def test_untuned_linear_recipes_lead_a_tuned_one_but_not_each_other():
    tuned = Subspace(2, n_lags=1, ridge=0.1)
    standings = standings_of({tuned: [0.5], Autoregression(): [0.56], Damped(20): [0.54]})
    assert [one.recipe for one in standings.linear()] == [Damped(20), Autoregression(), tuned]
