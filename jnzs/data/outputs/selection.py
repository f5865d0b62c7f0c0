"""Choose the order and the delay by the Bayesian information criterion: the likelihood, plus log(rows) a parameter."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jnzs.data.outputs.prediction_error import Fitted, evaluate, refine
from jnzs.data.outputs.predictor import radius
from jnzs.data.outputs.stretch import Stretch, count_rows, delayed
from jnzs.data.outputs.subspace import (
    best_lags,
    candidate_states,
    guess_delay,
    longest_delay,
    regression,
    subspace_model,
)

_PATIENCE = 3  # Orders to try beyond the best. A resonance takes two states, and one more may be a poor local minimum.
_SHORT_LOG = 1000  # Rows up to which several first guesses are refined, since the best guess may not end best.
_GUESSES = 3
_ENTRIES_PER_PARAMETER = 4  # The fewest measured numbers that support a parameter.
_WORTHWHILE = 0.002  # The least fall of log det Cov(e) that pays for a parameter: a long log shows every tiny flaw.
_STATES_PER_DELAY = 2  # The most that a delay is charged, so that a long one wins against states that imitate it.
_STABLE_RADIUS = 1 - 1e-4  # Where an unstable pole is put, to see whether a stable model does as well.


class Candidate(NamedTuple):
    fitted: Fitted
    delay: tuple[int, ...]  # Per input, in samples.
    drifting: bool
    score: float

    @property
    def order(self) -> int:
        return self.fitted.model.order


def select(stretches: list[Stretch], orders: range, delay: tuple[int, ...] | None) -> Candidate:
    """The best model of these orders and this delay. None leaves the delay open."""
    best = _best_order(stretches, orders, delay or (0,) * stretches[0].u.shape[1])
    if delay is None:
        # A model without the delay spends states on imitating it, so one with it needs no more than that.
        fewer = range(orders.start, best.order + 1)
        guess = guess_delay(stretches)
        late = _best_delay(stretches, _best_order(stretches, fewer, guess) if any(guess) else best)
        late = _fewest_states(stretches, late, orders.start)
        # The delay must win on its merits, and not because the search with it found a better local minimum.
        best = min(best, late, _refined(stretches, late.fitted, best.delay, min(best.score, late.score)), key=_score)
    if best.order > orders.start and not best.drifting and _has_ramp(stretches, best):
        drifting = with_drift(stretches, True)
        best = min(best, _best_order(drifting, range(orders.start, best.order), best.delay), key=_score)
    return _stable_if_plausible(with_drift(stretches, best.drifting), best)


def with_drift(stretches: list[Stretch], drifting: bool) -> list[Stretch]:
    return [part._replace(drifting=drifting) for part in stretches]


def highest_order(stretches: list[Stretch]) -> int:
    """The most states that the log has enough numbers for."""
    m, p = stretches[0].u.shape[1], stretches[0].y.shape[1]
    by_parameters = count_rows(stretches) * p // (_ENTRIES_PER_PARAMETER * (m + 2 * p + len(stretches)))
    return min(by_parameters, p * (max(len(part.t) for part in stretches) // 3))


def _score(candidate: Candidate) -> float:
    return candidate.score


def _price(stretches: list[Stretch]) -> float:
    """What one parameter must take off the criterion."""
    rows = count_rows(stretches)
    return max(float(np.log(rows)), _WORTHWHILE * rows)


def _penalty(stretches: list[Stretch], order: int, delay: tuple[int, ...]) -> float:
    """A state has m + 2p free parameters. A sample of delay is charged as one, as it too adds a state to the game.

    Each different delay costs one more, for the choice of its length.
    """
    per_state = stretches[0].u.shape[1] + 2 * stretches[0].y.shape[1]
    for_delay = min(sum(delay), _STATES_PER_DELAY * per_state) + len(set(delay) - {0})
    for_drift = stretches[0].drifting * stretches[0].y.shape[1]
    per_stretch = 2 * (order + for_drift)  # Akaike's price, for the initial state and slopes that each has to itself.
    return _price(stretches) * (order * per_state + for_delay + for_drift) + per_stretch * len(stretches)


def _refined(stretches: list[Stretch], start: Fitted, delay: tuple[int, ...], to_beat: float) -> Candidate:
    felt = delayed(stretches, delay)
    penalty = _penalty(stretches, start.model.order, delay)
    # A delay costs each stretch its first rows. Scores must count equally many.
    share = count_rows(felt) / count_rows(stretches)
    fitted = refine(start, felt, to_beat=(to_beat - penalty) * share)
    return Candidate(fitted=fitted, delay=delay, drifting=felt[0].drifting, score=fitted.criterion / share + penalty)


def _best_order(stretches: list[Stretch], orders: range, delay: tuple[int, ...]) -> Candidate:
    """Refine subspace models, from the order that looks best, until every order near the best has been tried.

    Starting there saves the steps on other orders, which soon prove hopeless.
    """
    guesses = _guesses(delayed(stretches, delay), orders.start)
    tries = _GUESSES if count_rows(stretches) <= _SHORT_LOG else 1
    looks: dict[int, float] = {}
    for order in orders:
        if looks and order > min(looks, key=looks.__getitem__) + _PATIENCE:
            break
        if guesses(order):
            looks[order] = guesses(order)[0].criterion + _penalty(stretches, order, delay)
    if not looks:
        raise ValueError("No model of this order has a Kalman filter. Lower the option order, or leave it out.")
    first = min(looks, key=looks.__getitem__)
    best = _refined(stretches, guesses(first)[0], delay, np.inf)
    left = set(orders)
    while near := [order for order in left if abs(order - best.order) <= _PATIENCE]:
        order = min(near, key=lambda order: looks.get(order, np.inf))
        left.remove(order)
        for guess in guesses(order)[order == first : tries]:
            best = min(best, _refined(stretches, guess, delay, best.score), key=_score)
    return best


def _guesses(felt: list[Stretch], least_order: int) -> Callable[[int], list[Fitted]]:
    """For an order, the subspace models from several horizons and weights, the best first."""
    data = regression(felt, least_order)
    horizons = sorted({best_lags(data), (data.lags + 1) // 2, data.lags})
    spaces = [candidate_states(data, lags, simulated) for lags in horizons for simulated in (False, True)]

    @functools.cache
    def of_order(order: int) -> list[Fitted]:
        models = filter(None, (subspace_model(data, states, order) for states in spaces))
        return sorted((evaluate(model, felt) for model in models), key=lambda fitted: fitted.criterion)[:_GUESSES]

    return of_order


def _best_delay(stretches: list[Stretch], best: Candidate) -> Candidate:
    """Move the delay a sample at a time, for as long as the score falls."""
    tried = {best.delay}
    while True:
        for delay in _neighbours(best.delay, longest_delay(stretches)):
            if delay not in tried:
                tried.add(delay)
                if (found := _refined(stretches, best.fitted, delay, best.score)).score < best.score:
                    best = found
                    break
        else:
            return best


def _fewest_states(stretches: list[Stretch], best: Candidate, least: int) -> Candidate:
    """Drop states for as long as the score falls. One that makes up for a wrong delay goes only if the delay moves."""
    while any(best.delay) and best.order > least:
        smaller = _best_delay(stretches, _best_order(stretches, range(least, best.order), best.delay))
        if smaller.score >= best.score:
            break
        best = smaller
    return best


def _neighbours(delay: tuple[int, ...], longest: int) -> Iterator[tuple[int, ...]]:
    """The delays that differ by a sample, in all the inputs or in one."""
    for move in np.vstack([np.ones(len(delay), int), np.eye(len(delay), dtype=int)]):
        for sign in -1, 1:
            yield tuple(np.clip(delay + sign * move, 0, longest).tolist())


def _has_ramp(stretches: list[Stretch], candidate: Candidate) -> bool:
    """Whether a mode is slower than the log is long. It may be a drift, which would give false steady states."""
    poles = np.linalg.eigvals(candidate.fitted.model.A)
    return bool(np.abs(poles - 1).min() * max(len(part.t) for part in stretches) < 1)


def _stable_if_plausible(stretches: list[Stretch], best: Candidate) -> Candidate:
    """Keep an unstable pole only if the log demands it. Chance or a drift puts slow poles just outside the circle."""
    model = best.fitted.model
    if radius(model.A) < 1:
        return best
    poles, modes = np.linalg.eig(model.A)
    A = (modes * poles * np.minimum(_STABLE_RADIUS / np.abs(poles), 1) @ np.linalg.pinv(modes)).real
    start = model._replace(F=A - model.L @ model.C)
    if radius(start.F) >= 1 or radius(A) >= 1:
        return best
    affordable = best.fitted.criterion + _price(stretches)
    fitted = refine(best.fitted._replace(model=start), delayed(stretches, best.delay), to_beat=affordable, stable=True)
    return best._replace(fitted=fitted) if fitted.criterion < affordable else best
