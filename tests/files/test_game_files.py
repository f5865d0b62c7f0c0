"""Every way of saving a game gives the same game."""

import json
import pickle
import warnings
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jnzs
from jnzs.files import records
from tests.reference import CASES, case_game, random_game, read_case

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SMALL = {"A": [[0, 1], [2, 3]], "B": [[[0], [1]], [[2], [0]]], "Q": [[[1, 0], [0, 2]]] * 2, "R": [[1, 0], [0.5, 2]]}


def cell(items):
    shape = (len(items), len(items[0])) if isinstance(items[0], list) else (1, len(items))
    array = np.empty(shape, object)
    for i, j in np.ndindex(shape):
        array[i, j] = items[i][j] if isinstance(items[0], list) else items[j]
    return array


def lists(game):
    return json.loads(json.dumps(vars(game), default=np.ndarray.tolist))


def numbered(game, mark=""):
    each = list(enumerate(range(len(game.B)), 1))
    record = {"A": game.A} | {f"{key}{mark}{k}": getattr(game, key)[i] for key in "BQ" for k, i in each}
    return record | {f"R{mark}{k}{mark}{l}": game.R[i][j] for k, i in each for l, j in each}


def cells(game):
    return {"A": game.A, "B": cell(game.B), "Q": cell(game.Q), "R": cell(game.R)}


@pytest.fixture
def load(tmp_path):
    def load(record, suffix=".json"):
        path = tmp_path / f"game{suffix}"
        if isinstance(record, bytes | str):
            path.write_bytes(record if isinstance(record, bytes) else record.encode())
        elif suffix == ".mat":
            scipy.io.savemat(path, record, do_compression=True)
        elif suffix == ".npz":
            np.savez_compressed(path, **record)
        else:
            path.write_text(json.dumps(record, default=np.ndarray.tolist))
        return jnzs.load_game(path)

    return load


def assert_same(loaded, game):
    assert eqx.tree_equal((loaded.model, loaded.costs), (game.model, game.costs))


FORMS = {
    "json": (".json", lists),
    "json numbered": (".json", numbered),
    "json in lower case": (".JSON", lambda game: {key.lower(): value for key, value in lists(game).items()}),
    "json in utf-16": (".json", lambda game: json.dumps(lists(game), indent=1).encode("utf-16")),
    "json with comments": (".txt", lambda game: "// Rig\n" + json.dumps(lists(game) | {"note": "//,]"})[:-1] + ",\n}"),
    "json in Shift JIS": (".json", lambda game: ('{"remarks": "表示",' + json.dumps(lists(game))[1:]).encode("cp932")),
    "toml": (".toml", lambda game: "\ufeff# ü\r" + "\r".join(f"{k}\u00a0= {v}" for k, v in lists(game).items())),
    "npz numbered": (".npz", numbered),
    "npz with underscores": (".npz", lambda game: numbered(game, "_")),
    "mat numbered": (".mat", numbered),
    "mat cells": (".mat", cells),
    "mat column cells": (".mat", lambda game: cells(game) | {"B": cell(game.B).T, "Q": cell(game.Q).T}),
    "mat cells of cells": (".mat", lambda game: cells(game) | {"R": cell([cell(row) for row in game.R])}),
    "mat struct": (".mat", lambda game: {"game": cells(game)}),
    "mat sparse": (".mat", lambda game: cells(game) | {"A": scipy.sparse.csc_array(game.A)}),
    "mat with B whole": (".mat", lambda game: cells(game) | {"B": np.hstack(game.B)}),
    "mat workspace": (".mat", lambda game: numbered(game) | {"B": np.hstack(game.B)}),
    "mat pages": (".mat", lambda game: cells(game) | {"Q": np.stack(game.Q, -1)}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "inputs"), [(4, (1, 2)), (2, (2, 2)), (1, (1, 1, 1)), (3, (2,)), (1, (2, 1)), (3, (1,))])
def test_every_form_gives_the_same_game(load, rng, form, n, inputs):
    game, (suffix, write) = random_game(rng, n, inputs), FORMS[form]
    assert_same(load(write(game), suffix), game)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(("n", "inputs"), [(2, (2, 2)), (2, (1, 1)), (3, (1, 1)), (1, (1, 1)), (3, (2,))])
def test_lists_that_numpy_stacked(load, rng, suffix, n, inputs):
    game = random_game(rng, n, inputs)
    assert_same(load(lists(game), suffix), game)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
@pytest.mark.parametrize(("n", "m"), [(3, 2), (2, 2), (2, 1), (1, 1)])
def test_one_player_needs_no_lists(load, rng, suffix, n, m):
    game = random_game(rng, n, (m,))
    assert_same(load({"A": game.A, "B": game.B[0], "Q": game.Q[0], "R": game.R[0][0]}, suffix), game)


@pytest.mark.parametrize("folder", ["nash", "plants", "carex"])
def test_the_shared_cases_load_without_warnings(folder):
    read_case("nash/airicky_scalar.json")
    for path in (CASES / folder).glob("*.json"):
        loaded, game = jnzs.load_game(path), case_game(json.loads(path.read_text()))
        for found, expected in zip((*loaded.model.B, *loaded.costs.R[0]), (*game.B, *game.R[0]), strict=True):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_the_other_keys(load, suffix):
    more = {"dt": 0.1, "discount": 0.3, "N12": [1, 2], "input_cross_2_1_2": 0.25, "horizon": 2, "Qf1": np.eye(2)}
    more |= {"weights": [1, 3], "x0": [1, 2], "K0": [[[1, 2]], [[3, 4]]], "W": 0.5, "V": [1, 2]}
    more |= {"C1": [1, 0], "C2": np.eye(2)}
    if suffix == ".mat":
        more["N12"] = [[1], [2]]
    game = load(SMALL | more, suffix)
    costs = jnzs.Costs(SMALL["Q"], SMALL["R"], [[0, [1, 2]], None], 0.3, [None, [[None, 0.25], None]])
    assert eqx.tree_equal(game.costs, costs)
    assert eqx.tree_equal(game.model, jnzs.Model(SMALL["A"], SMALL["B"], [[1, 0], np.eye(2)], 0.1))
    assert eqx.tree_equal(game.noise, jnzs.Noise(np.eye(2) / 2, [1, 2 * np.eye(2)], [1, 2]))
    np.testing.assert_array_equal(game.terminal, [np.eye(2), np.zeros((2, 2))])
    np.testing.assert_array_equal(game.K0, [[[1, 2]], [[3, 4]]])
    assert (game.horizon, game.weights.tolist()) == (2, [1, 3])


def test_empty_cells_are_zero_and_costs_stand_alone(load):
    R = cell([[1.0, np.zeros((0, 0))], [0.5, 2.0]])
    game = load({"Q": cell([np.diag([1, 2])] * 2), "R": R, "name": "Rig", "dt": 0.5}, ".mat")
    assert game.model is None and game.dt == 0.5
    assert eqx.tree_equal(game.costs, jnzs.Costs(SMALL["Q"], SMALL["R"]))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"discont": 1}, "'discont'.*Did you mean 'discount'"),
        ({"setpoint": 1}, "Did you mean 'target'"),
        ({"reference": [1, 2]}, "Did you mean 'target'"),
        ({"D": [[0, 1]]}, "no feedthrough"),
        ({"E": 1}, "'E' is not known, and is ignored.$"),
        ({"version": 1, "drift": [1, 2]}, "Write version = 2"),
        ({"Ts": 0.1, "Ad": [[1]]}, "sampled matrices under other names|'Ad' is not known"),
        ({"noise": {"covarience": 1}}, "Did you mean 'covariance'"),
        ({"zzz": 1}, "'zzz' is not known"),
        ({"c": 0.4}, "'c' is not known"),
    ],
)
def test_an_unknown_key_draws_a_warning(load, extra, message):
    with pytest.warns(UserWarning, match=message):
        assert load(SMALL | extra).model.C is None


@pytest.mark.parametrize(
    ("change", "suffix", "message"),
    [
        ({"A": [[0, None], [1, 2]]}, ".json", r"A\[0\]\[1\] is empty"),
        ({"A": [[0, 1], ["1,5", 2]]}, ".json", r"A\[1\]\[0\] is '1,5'"),
        ({"A": [[0, 1], [np.nan, 2]]}, ".mat", r"A\[1\]\[0\] is 'nan'"),
        ({"A": [[0, 1], [1j, 2]]}, ".npz", "real numbers"),
        ({"A": [[0, 1], [2]]}, ".json", "rectangular"),
        ({"A": [SMALL["A"]] * 3}, ".json", "must be one matrix"),
        ({"R": None}, ".json", "R is missing"),
        ({"B": None}, ".json", "B is missing"),
        ({"B": [[0, 2], [1, 0]]}, ".npz", "rows or its columns"),
        ({"B1": [0, 1], "B2": [5, 5]}, ".json", "given twice"),
        ({"C2": [0, 1]}, ".json", "C1 is missing"),
        ({"C0": [0, 1]}, ".json", "from 1"),
        ({"x0": [1, 2, 3]}, ".json", "x0 must be a number per state"),
        ({"horizon": -1}, ".json", "positive"),
        ({"version": 3}, ".json", "version '3'"),
        ({"B": [[[0, 1]], [[2, 0]]]}, ".json", "Player 1's B.*transposed"),
        ({"A": "[0 1; 2]"}, ".json", "different lengths"),
        ({"Q": [[1, 0], [0, 1]], "R": [1, 1]}, ".json", "Q is one matrix"),
        ({"leader": 0}, ".json", "from 1 to 2"),
        ({"open_loop": "yes"}, ".json", "open_loop is 'yes'"),
        ({"graph": [[1], [0]]}, ".json", "from 1 to 2"),
        ({"target": [1, 2, 3]}, ".json", "a number per state"),
        ({"target": [[1, 2], [3, 4]]}, ".npz", "rows or its columns"),
        ({"target": {"t": [1, 0], "values": [1, 2]}}, ".json", "increasing"),
        ({"target": {"t": [0, 1], "values": [1]}}, ".json", "2 times, but 1 values"),
        ({"target": {"t": [0, 1], "values": [[1, 2], [1, 2, 3]]}}, ".json", "At t = 1: "),
        ({"target": {"t": [0, 1], "values": [0, [1, 2]], "between": "linear"}}, ".json", "same form"),
        ({"discount": {"t": [0, 1], "values": [1, 2]}}, ".json", "cannot be a table"),
    ],
)
def test_a_bad_value_is_named(load, change, suffix, message):
    with pytest.raises(ValueError, match=f"game{suffix}: .*{message}"):
        load(SMALL | change, suffix)


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        ('{"Q": 1,\n "R": oops}', ".json", "Line 2, column 7"),
        ('{"Q": 1, "Q": 2}', ".json", "twice"),
        ("[" * 10**5, ".json", "nested too deeply"),
        ("Q = [1 2]", ".toml", "line 1.*in quotes"),
        ("", ".npz", "empty"),
        (pickle.dumps(SMALL), ".npz", "not a complete .npz"),
        ("MATLAB 7.3 MAT-file", ".mat", "not a complete MATLAB 7.3"),
        ("MATLAB 5.0 MAT-file", ".mat", "not a complete MATLAB"),
    ],
    ids=range(8),
)
def test_a_broken_file_says_why(load, content, suffix, message):
    with pytest.raises(ValueError, match=message):
        load(content, suffix)


def test_nothing_is_unpickled(load, monkeypatch):
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match=r"B is a pickled object.*B1, B2"):
        load(SMALL | {"B": cell([np.ones((2, 1)), np.ones((2, 2))])}, ".npz")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_small_file_cannot_unpack_past_the_limit(load, monkeypatch, suffix):
    monkeypatch.setattr(records.read_record, "__defaults__", (2**20,))
    with pytest.raises(ValueError, match="Unpacked, the file holds more than 1 MiB"):
        load(SMALL | {"A": np.zeros((400, 400))}, suffix)


def test_a_square_list_of_vectors_is_per_player_with_a_warning(load):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        game = load(SMALL | {"B": [[0, 1], [2, 0]]})
    assert eqx.tree_equal(game.model, load(SMALL).model) and "input vectors" in str(caught[0].message)


def test_version_1_still_loads():
    game = jnzs.load_game(Path(__file__).parents[1] / "fixtures" / "game-v1.toml")
    costs = jnzs.Costs(SMALL["Q"], SMALL["R"], cross=[[None, [1, 2]], None], discount=0.3)
    assert eqx.tree_equal(game.costs, costs)
    assert eqx.tree_equal(game.model, jnzs.Model(SMALL["A"], SMALL["B"], [[1, 0], [0, 1]], 0.1))
    assert eqx.tree_equal(game.noise, jnzs.Noise(np.eye(2) / 2, [1, 2], [1, -1], np.eye(2)))
    assert (game.horizon, game.weights.tolist(), game.terminal[1].tolist()) == (2, [1, 3], [[4, 0], [0, 4]])


@pytest.mark.parametrize("suffix", [".json", ".mat"])
@pytest.mark.parametrize(
    "habits",
    [
        {"A": "[0 1; 2 3]", "B": "[0 2; 1 0]", "Q": None, "Q1": "diag([1 2])", "Q2": [1, 2]},
        {"Q": [[1, 2], [1, 2]], "R": None, "R1": 1, "R21": "1/2", "R2": 2, "D": np.zeros((2, 2)), "Ts": 0},
    ],
)
def test_matlab_habits_give_the_same_game(load, habits, suffix):
    record = {key: value for key, value in (SMALL | habits).items() if value is not None}
    assert eqx.tree_equal(load(record, suffix), load(SMALL))


def test_a_number_for_a_weight_takes_its_size_from_the_plant(load):
    game = load({"A": np.eye(3), "B1": np.ones((3, 2)), "B2": [1, 0, 0], "Q": [2, 3], "R": [4, 5], "target": [1, 2, 3]})
    full = jnzs.Costs([2 * np.eye(3), 3 * np.eye(3)], [4 * np.eye(2), 5], target=[[1, 2, 3]] * 2)
    assert eqx.tree_equal(game.costs, full)
    alone = load({"A": SMALL["A"], "B": [0, 1], "Q": [10, 1], "R": 1}, ".mat")
    assert eqx.tree_equal(alone.costs, jnzs.Costs([np.diag([10, 1])], [1]))


@pytest.mark.parametrize(
    ("given", "dt"), [({"Ts": 0.1}, 0.1), ({"Ts": -1}, 1), ({"dt": True}, 1), ({"dt": False}, None)]
)
@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_the_sample_time_as_others_write_it(load, given, dt, suffix):
    assert load(SMALL | given, suffix).model.dt == dt


def test_diagonals_that_look_like_one_matrix(load):
    assert load({"Q1": [1, 0], "Q2": [0, 1], "R": [1, 1]}).costs.Q[1].tolist() == [[0, 0], [0, 1]]


def test_numbered_vectors_draw_no_warning(load):
    assert load(SMALL | {"B": None, "B1": [0, 1], "B2": [2, 0]}).model.B[1].tolist() == [[2], [0]]


def test_one_output_matrix_is_shared(load):
    assert load(SMALL | {"C": [[1, 2]]}).model.C[1].tolist() == [[1, 2]]
    with pytest.warns(UserWarning, match="every player measures all its rows"):
        np.testing.assert_array_equal(load(SMALL | {"C": np.eye(2)}, ".mat").model.C, [np.eye(2)] * 2)


def test_a_matlab_7_3_file(load, tmp_path):
    game = random_game(np.random.default_rng(0))
    with h5py.File(path := tmp_path / "new.mat", "w", userblock_size=512) as file:
        file.update({name: matrix.T for name, matrix in numbered(game).items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_same(jnzs.load_game(path), game)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_the_keys_of_version_2(load, suffix):
    more = {"version": 2, "drift": [1, 2], "target2": [3, 4], "linear": [5, 6], "input_linear_2_1": 7}
    more |= {"nominal_input": [8, 9], "constant2": 1, "terminal_target1": [2, 3], "leader": 2, "open_loop": True}
    game = load(SMALL | more | {"graph": "[0 1; 0 0]", "player_states": [2, 1], "F0_1": [1, 2], "F0_2": 3}, suffix)
    terms = {"target": [None, [3, 4]], "linear": [[5, 6]] * 2, "input_linear": [None, [7, None]], "constant": [0, 1]}
    assert eqx.tree_equal(game.costs, jnzs.Costs(SMALL["Q"], SMALL["R"], nominal_input=[8, 9], **terms))
    assert (game.model.drift.tolist(), game.leader, game.open_loop) == ([1, 2], 1, True)
    np.testing.assert_array_equal(game.terminal_target, [[2, 3], [0, 0]])
    assert (game.structure.graph, game.structure.states) == (((1,), ()), ((1,), (0,)))
    assert [F.tolist() for F in game.structure.F0] == [[[1, 2]], [[3]]]


@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_tables_over_time_are_held_or_interpolated(load, suffix):
    ramp = {"t": [0, 2, 2, 4], "values": [[0, 0], [2, 4], [9, 9], [7, 5]], "between": "linear"}
    steps = {"t": [0, 1], "values": [SMALL["A"], [[4, 5], [6, 7]]]}
    if suffix == ".mat":
        steps["values"] = cell([np.array(A) for A in steps["values"]])
    game = load(SMALL | {"A": steps, "target1": ramp, "target2": {"t": [0, 1], "values": [[1, 1], [3, 3]]}}, suffix)
    t = np.array([-1, 0.5, 1, 1.5, 2, 3, 5])
    model, costs = jax.jit(jax.vmap(lambda t: (game.model(t), game.costs(t))))(t)
    np.testing.assert_allclose(costs.target[0][:, 1], [0, 1, 2, 3, 9, 7, 5])
    np.testing.assert_array_equal(costs.target[1][:, 0], np.where(t < 1, 1, 3))
    np.testing.assert_array_equal(model.A[:, 0, 0], np.where(t < 1, 0, 4))
    assert game.jumps == (0, 1, 2, 4)


def test_a_step_that_rounds_below_a_jump_still_sees_it(load):
    game = load(SMALL | {"dt": 0.3, "constant1": {"t": [0, 0.9], "values": [1, 2]}})
    assert 3 * 0.3 < 0.9 and jax.jit(lambda t: game.costs(t).constant[0])(3 * 0.3) == 2
