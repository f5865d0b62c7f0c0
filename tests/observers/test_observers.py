import functools
import warnings
from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, solve_continuous_are, solve_continuous_lyapunov

import jnzs
from jnzs import plot
from tests.reference import Plain, error, exact_data, random_game

TS = np.array([0.0, 0.05, 1.0, 3.0])
KEYS = 20_000


@dataclass(frozen=True)
class Setting:
    """A stochastic game in NumPy, with the equations in the coordinates s = (x, x̂_1, …, x̂_N)."""

    game: Plain
    C: list
    W: np.ndarray
    V: list
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def model(self):
        return jnzs.Model(self.game.A, self.game.B, self.C)

    @property
    def noise(self):
        return jnzs.Noise(self.W, self.V, self.mean, self.covariance)

    @functools.cached_property
    def solution(self):
        return jnzs.solve(self.game.model, self.game.costs)

    def design(self, ts=TS):
        return jnzs.design_observers(self.model, self.solution, self.noise, ts)

    @functools.cached_property
    def K(self):
        return [np.array(K) for K in self.solution.K]

    @functools.cached_property
    def pick(self):
        """pick[0] s is x, and pick[i + 1] s is x̂_i."""
        return np.split(np.eye(len(self.W) * (len(self.C) + 1)), len(self.C) + 1)

    @functools.cached_property
    def to_errors(self):
        return np.vstack([self.pick[0], *(self.pick[0] - p for p in self.pick[1:])])

    def observers(self, S, sign=1):
        """F_i and L_i from E[ss']. The paper prints sign = −1."""
        x, *estimates = self.pick
        pushes = [B @ K for B, K in zip(self.game.B, self.K, strict=True)]
        F, L = [], []
        for i, own in enumerate(estimates):
            over = np.linalg.inv(x @ S @ own.T + 1e-9 * np.eye(len(x)))
            G = [(x - other) @ S @ own.T @ over for other in estimates]
            F.append(self.game.A - sum(pushes[j] - sign * pushes[j] @ G[j] for j in range(len(G)) if j != i))
            L.append((x - own) @ S @ (x - own).T @ self.C[i].T @ np.linalg.inv(self.V[i]))
        return F, L

    def loop(self, F, L):
        """The drift, noise intensity and each player's cost weight."""
        x, *estimates = self.pick
        u = [-K @ p for K, p in zip(self.K, estimates, strict=True)]
        rows = [self.game.A @ x + np.hstack(self.game.B) @ np.vstack(u)]
        rows += [F[i] @ p + self.game.B[i] @ u[i] + L[i] @ self.C[i] @ (x - p) for i, p in enumerate(estimates)]
        intensity = block_diag(self.W, *(gain @ V @ gain.T for gain, V in zip(L, self.V, strict=True)))
        u = np.vstack(u)
        weights = [x.T @ Q @ x + u.T @ block_diag(*R) @ u for Q, R in zip(self.game.Q, self.game.R, strict=True)]
        return np.vstack(rows), intensity, np.array(weights)

    @property
    def start(self):
        mean = np.tile(self.mean, len(self.pick))
        return np.outer(mean, mean) + self.pick[0].T @ self.covariance @ self.pick[0]

    def integrate(self, ts=TS, sign=1):
        """E[ss'] as a function of time, and the costs. Nothing here assumes that errors are orthogonal to estimates."""
        size, players = len(self.start), len(self.C)

        def rate(_, flat):
            S = flat[players:].reshape(size, size)
            drift, intensity, weights = self.loop(*self.observers(S, sign))
            return np.append(np.sum(weights * S, (1, 2)), drift @ S + S.T @ drift.T + intensity)

        start = np.append(np.zeros(players), self.start)
        found = solve_ivp(rate, (0, ts[-1]), start, "DOP853", dense_output=True, rtol=1e-9, atol=1e-12)
        return lambda t: found.sol(t)[players:].reshape(size, size), found.y[:players, -1]

    def M(self, S):
        return self.to_errors @ S @ self.to_errors.T


def setting(seed, n=4, inputs=(1, 2), outputs=(3, 2)):
    rng = np.random.default_rng(seed)
    game, C = random_game(rng, n, inputs), [rng.standard_normal((p, n)) for p in outputs]
    V = [0.02 * (np.eye(p) + 0.5) for p in outputs]
    return Setting(game, C, 0.01 * game.Q[0], V, rng.standard_normal(n), game.Q[-1] / 2)


def assert_matches_scipy(case, observers):
    S, cost = case.integrate()
    np.testing.assert_allclose(observers.M[0], case.M(case.start), atol=1e-14)
    for k, t in enumerate(TS[1:], 1):
        assert error([observers.M[k]], [case.M(S(t))]) < 1e-5
    F, L = case.observers(S(TS[-1]))
    assert error([x[-1] for x in observers.F], F) < 1e-4
    assert error([x[-1] for x in observers.L], L) < 1e-5
    assert error(observers.cost, cost) < 1e-5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("zero", [(), ("mean",), ("covariance",), ("mean", "covariance"), ("W",)])
def test_matches_the_full_equation(seed, zero):
    case = setting(seed)
    case = replace(case, **{name: 0 * getattr(case, name) for name in zero})
    assert_matches_scipy(case, case.design())


@pytest.mark.slow
def test_three_players_from_data(rng):
    case = setting(0, inputs=(1, 1, 1), outputs=(2, 2, 2))
    data = exact_data(case.game, rng)
    data = jnzs.Data(data.delta_x, data.x, data.u, [C @ data.x for C in case.C])
    assert_matches_scipy(case, jnzs.design_observers(data, case.solution, case.noise, TS))


@pytest.mark.parametrize("V", [1e-2, 1e-8])
@pytest.mark.slow
def test_one_player_gets_the_kalman_bucy_filter(V):
    case = replace(setting(0, 2, (1,), (1,)), V=[V * np.eye(1)])
    A, C, ts = case.game.A, case.C[0], np.array([0, 0.05, 1, 1e7])
    observers = case.design(ts)

    def rate(_, flat):
        P = flat.reshape(2, 2)
        return np.ravel(A @ P + P @ A.T + case.W - (P @ C.T) @ (C @ P) / V)

    P = solve_ivp(rate, (0, 1), case.covariance.ravel(), "Radau", ts[:3], rtol=1e-10, atol=1e-15).y.T.reshape(3, 2, 2)
    for k, expected in enumerate([*P, solve_continuous_are(A.T, C.T, case.W, case.V[0])]):
        assert error([observers.error_covariance[0][k]], [expected]) < 1e-6
        assert error([observers.L[0][k]], [expected @ C.T / V]) < 1e-6
    np.testing.assert_allclose(observers.F[0], np.broadcast_to(A, (4, 2, 2)), atol=1e-12)


def test_errors_stay_orthogonal_to_estimates_but_not_with_the_printed_sign():
    case, ts = setting(0), np.array([0, 0.05, 0.1, 0.2])
    observers, right, printed = case.design(ts), case.integrate(ts)[0], case.integrate(ts, sign=-1)[0]

    def skew(M):
        return max(np.abs(M[k : k + 4, :4] - M[k : k + 4, k : k + 4]).max() for k in (4, 8))

    for k, t in enumerate(ts):
        assert skew(case.M(right(t))) < 1e-7
        np.testing.assert_allclose(observers.M[k], case.M(right(t)), atol=1e-6)
    assert skew(case.M(printed(0.2))) > 1e-2


@pytest.mark.parametrize("V", [1, 1e-6])
@pytest.mark.slow
def test_steady_observers_reproduce_their_own_moments(V):
    case = setting(0)
    case = replace(case, V=[V * x for x in case.V])
    steady, long = case.design().steady(), case.design(TS * 1e6)
    drift, intensity, weights = case.loop(*([np.array(x) for x in part] for part in (steady.F, steady.L)))
    S = solve_continuous_lyapunov(drift, -intensity)
    assert error([steady.M], [case.M(S)]) < 1e-5
    assert error(steady.L, case.observers(S)[1]) < 1e-4
    assert error(steady.cost_rate, np.sum(weights * S, (1, 2))) < 1e-5
    assert error([long.M[-1]], [steady.M]) < 1e-5
    assert error([x / 3e6 for x in long.cost], steady.cost_rate) < 1e-3
    assert "per unit of time" in repr(steady) and "Expected cost" in repr(long)


def test_units_and_a_large_mean_do_not_matter():
    case, unit, pace = setting(1), np.array([1e-4, 1, 1e4, 30]), 1e-3
    case, square, game = replace(case, mean=1e5 * case.mean), np.outer(unit, unit), case.game
    B, Q = [pace * unit[:, None] * B for B in game.B], [Q / square for Q in game.Q]
    other = Setting(
        game.but(A=pace * unit[:, None] * game.A / unit, B=B, Q=Q),
        *([C / unit for C in case.C], pace * case.W * square, [V / pace for V in case.V]),
        *(case.mean * unit, case.covariance * square),
    )
    found = other.design(TS / pace + 1e6).error_covariance
    assert error([x / square for x in found], case.design().error_covariance) < 1e-6


@pytest.mark.slow
def test_fast_actuators_need_few_steps():
    """As the actuators get faster, M tends to a limit, and the full equation checks it where SciPy still can."""
    case, I = setting(0), np.eye(4)

    def with_lag(fast):
        A = np.array([[0, 1, 0, 0], [-1, -0.2, 1, 0.5], [0, 0, -fast, 0], [0, 0, 0, -fast]])
        game = case.game.but(A=A, B=[fast * I[:, 2:3], fast * I[:, [3, 3]]], Q=[np.diag(I[0]), np.diag(I[1])])
        return replace(case, game=game)

    def design(stiff):
        return jnzs.design_observers(stiff.model, stiff.solution, stiff.noise, TS, max_steps=5000, stiff=True)

    S, cost = with_lag(300).integrate()
    assert error([design(with_lag(300)).M[-1]], [case.M(S(TS[-1]))]) < 1e-5
    assert error(design(with_lag(300)).cost, cost) < 1e-5
    assert error(design(with_lag(1e6)).cost, design(with_lag(1e5)).cost) < 1e-4


def sample(case, observers, ts, noise=None):
    def run(key):
        return jnzs.simulate(case.model, case.solution, ts, observers=observers, noise=noise, key=key)

    paths = jax.vmap(run)(jax.random.split(jax.random.key(0), KEYS))
    z = np.concatenate([paths.x, *(paths.x - x for x in paths.estimates)], -1)
    return paths, np.einsum("kti,ktj->tij", z, z) / KEYS


def assert_within_sampling_error(found, M):
    sizes = np.sqrt(np.diagonal(M, axis1=-2, axis2=-1))
    assert (np.abs(found - M) < 4.5 * (2 / KEYS) ** 0.5 * sizes[..., None] * sizes[..., None, :]).all()


@pytest.mark.parametrize(("V", "stretch"), [(1, 1), (1e-6, 1), (1, 1000)])
@pytest.mark.slow
def test_sampled_moments_and_costs_match_M(V, stretch):
    case, ts = setting(0), stretch * TS
    case = replace(case, V=[V * x for x in case.V])
    observers = case.design(ts)
    paths, moments = sample(case, observers, ts)
    assert_within_sampling_error(moments, np.array(observers.M))
    for cost, expected in zip(paths.cost, observers.cost, strict=True):
        assert abs(cost.mean() - expected) < 4 * cost.std() / KEYS**0.5
    assert error(paths.u, [-x @ K.T for x, K in zip(paths.estimates, case.K, strict=True)]) < 1e-10
    np.testing.assert_array_equal(sample(case, observers, ts)[0].x, paths.x)


def test_steady_observers_on_another_plant():
    case = setting(0)
    steady, game = case.design().steady(), case.game
    other = replace(case, C=[1.1 * C for C in case.C], V=[2 * V for V in case.V], W=3 * case.W)
    F, L = ([np.array(x) for x in part] for part in (steady.F, steady.L))
    drift, intensity, _ = other.loop(F, L)
    for i, C in enumerate(case.C):
        drift += case.pick[i + 1].T @ L[i] @ (0.1 * C) @ case.pick[i + 1]  # Observers predict with the old C.
    drift[:4, :4] -= 0.1 * np.eye(4)
    model = jnzs.Model(game.A - 0.1 * np.eye(4), game.B, other.C)
    run = functools.partial(jnzs.simulate, model, case.solution, [0, 200], None, steady, other.noise)
    x = jax.vmap(run)(jax.random.split(jax.random.key(1), KEYS)).x[:, -1]
    assert_within_sampling_error(x.T @ x / KEYS, solve_continuous_lyapunov(drift, -intensity)[:4, :4])


@pytest.mark.slow
def test_gap_matches_an_lqg_design_in_scipy():
    case, end = setting(0), TS[-1]
    gap, (S, _), best = jnzs.observer_gap(case.design()), case.integrate(), []
    for i in range(2):
        keep = np.vstack([case.pick[0], case.pick[2 - i]])
        B, C = np.vstack([case.game.B[i], 0 * case.game.B[i]]), np.hstack([case.C[i], 0 * case.C[i]])
        authority, information = B @ np.linalg.solve(case.game.R[i][i], B.T), C.T @ np.linalg.solve(case.V[i], C)

        def faced(t, i=i, keep=keep):
            drift, intensity, weights = case.loop(*case.observers(S(t)))
            return [keep @ x @ keep.T for x in (drift, intensity, weights[i])]

        def filtering(t, flat, information=information, faced=faced):
            (A, N, _), X = faced(t), flat.reshape(8, 8)
            return np.ravel(A @ X + X @ A.T + N - X @ information @ X)

        options = {"method": "DOP853", "rtol": 1e-7, "atol": 1e-9}
        X = solve_ivp(
            filtering, (0, end), block_diag(case.covariance, 0 * case.W).ravel(), dense_output=True, **options
        )

        def regulating(t, flat, X=X.sol, authority=authority, faced=faced):
            (A, N, Q), P = faced(t), flat[1:].reshape(8, 8)
            paid = np.trace(P @ N + P @ authority @ P @ X(t).reshape(8, 8))
            return -np.append(paid, A.T @ P + P @ A + Q - P @ authority @ P)

        first = solve_ivp(regulating, (end, 0), np.zeros(65), **options).y[:, -1]
        best.append(first[0] + np.sum(first[1:].reshape(8, 8) * (keep @ case.start @ keep.T)))
    assert error([gap.best_response], [best]) < 1e-5
    assert (gap.gap > 0).all() and "saving" in repr(gap)


@pytest.mark.slow
def test_gradient_from_a_simulated_cost_back_to_a_weight():
    case = setting(0, 2, (1, 1), (1, 1))

    def cost(weight):
        solution = jnzs.solve(case.model, jnzs.Costs([case.game.Q[0], weight * case.game.Q[1]], case.game.R))
        observers = jnzs.design_observers(case.model, solution, case.noise, TS, stiff=False)
        return jnzs.simulate(case.model, solution, TS, observers=observers, key=jax.random.key(0), stiff=False).cost[0]

    both = jax.jit(jax.value_and_grad(cost))
    difference = (both(1.001)[0] - both(0.999)[0]) / 0.002
    assert abs(difference) > 0.01
    np.testing.assert_allclose(both(1.0)[1], difference, rtol=1e-4)


def test_bad_input_is_named():
    case = setting(0)
    skew, game = case.W + np.tri(4), case.game
    for change, message in [
        ({"C": None}, "outputs"),
        ({"V": case.V[:1]}, "one sensor noise intensity per player"),
        ({"V": case.V[::-1]}, r"V\[0\] has shape \(2, 2\)"),
        ({"V": [case.V[0], np.ones((2, 2))]}, r"V\[1\] is not positive definite"),
        ({"covariance": np.diag([1, 1, 1, -1e-3])}, "covariance is not positive semidefinite"),
        ({"W": np.eye(4)[::-1]}, "W is not positive semidefinite"),
        ({"W": skew}, "W is not symmetric"),
        ({"mean": np.full(4, np.inf)}, "mean holds NaN"),
        ({"mean": np.ones(3)}, "mean has shape"),
        ({"C": [np.nan * C for C in case.C]}, r"C\[0\] holds NaN"),
    ]:
        with pytest.raises((ValueError, jnzs.SolveError), match=message):
            replace(case, **change).design()
    with pytest.raises(ValueError, match="increasing"):
        case.design(TS[::-1])
    with pytest.raises(jnzs.SolveError, match="broke down or overflowed"):
        replace(case, C=[0 * C for C in case.C], game=game.but(A=game.A + np.eye(4))).design(1000 * TS)
    with pytest.raises(jnzs.SolveError, match="its solve failed"):
        failed = jnzs.solve(game.model, game.but(Q=[np.nan * Q for Q in game.Q]).costs, throw=False)
        jnzs.design_observers(case.model, failed, case.noise, TS)
    with pytest.raises(ValueError, match="discrete time"):
        sampled = jnzs.Model(game.A, game.B, case.C, dt=1)
        jnzs.design_observers(sampled, replace(case.solution, dt=1.0), case.noise, TS)
    with pytest.raises((RuntimeError, ValueError), match="must start when the observers do"):
        sample(case, case.design(), TS + 1)


def test_a_design_that_would_run_for_hours_says_so_at_once():
    I = np.eye(16)
    model, noise = jnzs.Model(-I, [I[0], I[1]], I), jnzs.Noise(I, [I, I])
    solved = jnzs.Result(np.int32(jnzs.Status.SUCCESS))
    solution = jnzs.Solution((1e6 * I[:1], I[1:2]), (I, I), solved, np.zeros(()), 0, jnzs.Costs([I, I], [1, 1]))
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"rate of 1e\+06.*3e\+06 steps"):
        warnings.simplefilter("error")
        jnzs.design_observers(model, solution, noise, [0, 10])


def test_a_state_space_system_is_not_taken_for_a_function_of_t(rng):
    control, game = pytest.importorskip("control"), random_game(rng)
    system, solution = control.ss(game.A, np.hstack(game.B), np.eye(4), 0), jnzs.solve(game.model, game.costs)
    with pytest.raises(TypeError, match=r"must be a jnzs\.Model"):
        jnzs.design_observers(system, solution, jnzs.Noise(np.eye(4)), [0, 1])
    with pytest.raises(TypeError, match=r"must be a jnzs\.Model"):
        jnzs.tune(lambda solution, _: solution.cost().sum(), system, game.costs)


def test_what_does_not_combine_is_refused():
    case = setting(0)
    game, observers = case.game, case.design()
    drifting = jnzs.Model(game.A, game.B, case.C, drift=np.ones(4))
    aiming = replace(case.solution, costs=jnzs.Costs(game.Q, game.R, target=[np.ones(4)] * 2))
    coupled = jnzs.Costs(game.Q, game.R, input_cross=[None, [None, [0.1 * np.ones((2, 1)), None]]])
    for model, solution, message in [
        (drifting, case.solution, "with a drift"),
        (case.model, aiming, "targets"),
        (case.model, replace(case.solution, leader=0, costs=coupled), "leader"),
        (lambda t: case.model, case.solution, "function of t"),
    ]:
        with pytest.raises(ValueError, match=message):
            jnzs.design_observers(model, solution, case.noise, TS)
        with pytest.raises(ValueError, match=message):
            jnzs.simulate(model, solution, TS, np.ones(4), observers)


def test_plots_draw_the_path_on_the_given_axes():
    case = setting(0)
    observers = case.design()
    paths, axes = sample(case, observers, TS)[0], Figure().subplots(3)
    path = paths[0]
    assert plot.states(path, axes[0]) is axes[0] and plot.inputs(path, axes[1]) is axes[1]
    np.testing.assert_array_equal([line.get_ydata() for line in axes[0].lines], path.x.T)
    np.testing.assert_array_equal([line.get_ydata() for line in axes[1].lines], np.hstack(path.u).T)
    band = plot.estimates(path, observers, axes[2], state=2, players=[1]).collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.ptp(band[band[:, 0] == 1, 1]), 4 * observers.error_covariance[1][2, 2, 2] ** 0.5)
    with pytest.raises(ValueError, match="one run"):
        plot.states(paths)
    with pytest.raises(ValueError, match="no history"):
        plot.convergence(case.solution)
