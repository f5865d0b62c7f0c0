"""The Pareto plot, on a front that is known in closed form."""

import types

import numpy as np
import pytest
from matplotlib.figure import Figure

import jnzs
from jnzs.cooperative.pareto import ParetoFront


def hyperbola(nash):
    """J₁J₂ = 1, on which w'J is least at J₁ = √(w₂/w₁)."""
    first = np.linspace(0.02, 0.98, 16)
    weights = np.column_stack([first, 1 - first])
    solved = types.SimpleNamespace(success=np.True_, dt=None)
    values = np.sqrt(weights[:, ::-1] / weights)
    return ParetoFront(weights=weights, values=values, solutions=solved, nash=solved, nash_values=np.array(nash))


@pytest.mark.parametrize("cost", [1.001, 1.3])
def test_the_part_that_both_prefer_fills_the_view_however_short_it_is(cost):
    ax = jnzs.plot.pareto_front(hyperbola([cost, cost]), Figure().subplots())
    [better] = [line.get_xydata() for line in ax.lines if line.get_label() == "better for every player"]
    np.testing.assert_allclose(better.prod(1), 1, rtol=1e-4)
    assert np.ptp(better[:, 0]) == pytest.approx(cost - 1 / cost, rel=0.3)
    assert np.ptp(better[:, 0]) > np.ptp(ax.get_xlim()) / 4
    assert ax.child_axes[0].get_xlim()[1] > 7


@pytest.mark.parametrize(("cost", "zoom"), [(1, True), (1.3, False)])
def test_without_a_gain_or_the_zoom_the_whole_front_shows(cost, zoom):
    ax = jnzs.plot.pareto_front(hyperbola([cost, cost]), Figure().subplots(), zoom=zoom)
    assert not ax.child_axes
    assert ax.get_xlim()[1] > 7


def test_an_equilibrium_far_from_the_front_needs_no_inset():
    ax = jnzs.plot.pareto_front(hyperbola([50, 50]), Figure().subplots())
    assert not ax.child_axes
    assert 50 < ax.get_xlim()[1] < 60
