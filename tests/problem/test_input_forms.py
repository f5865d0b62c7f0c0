"""The forms in which users type a game, and the slips that they make."""

import contextlib
import fractions

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import sympy

import jnzs
from jnzs.problem.costs import sized_for
from jnzs.problem.literals import parse_matrix

pytestmark = pytest.mark.filterwarnings("error")

I2 = np.eye(2)
A = np.array([[0.0, 1.0], [-0.5, -1.0]])
B = [np.array([[0.0], [1.0]]), np.array([[1.0], [2.0]])]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[0 1; -1/2 -1];", A),
        ("[0, -0.5\n 1, ...\n -1e0]'", A),
        ("2 * eye(2)", 2 * I2),
        ("-ones(1, 2)", [[-1, -1]]),
        ("zeros(2)", 0 * I2),
        ("diag([1; 2])", np.diag([1, 2])),
        (" 3 ", 3),
    ],
)
def test_matrices_are_read_as_matlab_reads_them(text, expected):
    np.testing.assert_array_equal(parse_matrix(text), expected, strict=False)
    assert parse_matrix(text).shape == np.shape(expected)


@pytest.mark.parametrize(
    "text", ["[1 - 2]", "[1 2; 3]", "[1 2)", "eye(1e9)", "rand(2)", "[1 2]*[3; 4]", "1/0", "[1:3]", ""]
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="A must hold numbers"):
        jnzs.Model(text, [1])


def as_fractions(matrix):
    return [[fractions.Fraction(entry) for entry in row] for row in matrix]


def as_text(matrix):
    return "[" + "; ".join(" ".join(map(str, row)) for row in matrix) + "]"


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.dok_array, sympy.Matrix, as_text, jnp.asarray])
def test_every_kind_of_matrix_gives_the_same_game(form):
    model = jnzs.Model(form(A), form(np.hstack(B)), form(I2), drift=form(B[1]), inputs=[1, 1])
    assert eqx.tree_equal(model, jnzs.Model(as_fractions(A), B, [I2, I2], drift=[1, 2]))
    assert eqx.tree_equal(jnzs.Costs(form(I2), form(2 * I2)), jnzs.Costs([I2], [2 * I2]))
    assert eqx.tree_equal(jnzs.Costs([form(I2)] * 2, [form(I2), 1]), jnzs.Costs([I2, I2], [I2, 1]))


def test_vectors_and_numbers_are_diagonal_weights():
    full = jnzs.Costs([np.diag([1, 2]), 3 * I2], [[np.diag([4, 5, 6]), 7 * I2], [None, np.diag([8, 9])]])
    assert eqx.tree_equal(jnzs.Costs([[1, 2], 3], [[[4, 5, 6], 7], "[8 9]"]), full)
    assert jnzs.Costs([1, 1], [[4, 5, 6], 1]).inputs == (3, 1)
    sized_by_vectors = jnzs.Costs([1, 1], [1, 1], target=[None, [1, 2, 3]], nominal_input=[[1, 2], 3])
    assert (sized_by_vectors.states, sized_by_vectors.inputs) == (3, (2, 1))


def test_the_plant_gives_numbers_their_size():
    expected = jnzs.Costs([I2, 2 * I2], [[3 * np.eye(3), 4], [None, 5]], discount=0.5)
    assert eqx.tree_equal(sized_for(jnzs.Costs([1, 2], [[3, 4], 5], discount=0.5), 2, (3, 1)), expected)
    assert sized_for(jnzs.Costs([1, 1], [1, 1], target=[1, -1]), 2, (1, 1)).states == 1
    with pytest.raises(ValueError, match=r"Player 1's R\[0\] holds 2 numbers"):
        sized_for(jnzs.Costs([1, 1], [[1, 2], [3, 4]]), 2, (2, 2))


@pytest.mark.parametrize(
    ("C", "shapes"), [([1, 0], (1, 2)), ([[1, 0]], (1, 2)), (I2, (2, 2)), ([[1, 0], [0, 1]], (1, 2))]
)
def test_one_output_matrix_is_shared_unless_it_is_a_row_per_player(C, shapes):
    assert [c.shape for c in jnzs.Model(A, B, C).C] == [shapes] * 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jnzs.Model(A, [[0, 0], [1, 2]]), r"Player 1's B\[0\] is zero.*inputs=\[1, 1\]"),
        (lambda: jnzs.Model(A, [[0, 1], [3, 2]]), "list of the players' input vectors"),
        (lambda: jnzs.Costs([[2, 1], [1, 2]], [1, 1]), r"diagonals.*\[Q\] \* 2"),
    ],
)
def test_likely_slips_draw_a_warning_at_the_users_line(build, message):
    with pytest.warns(UserWarning, match=message) as caught:
        build()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jnzs.Model(A, [B[0], B[1].T]), r"Player 2's B\[1\] has shape \(1, 2\), but needs 2 rows.*transposed"),
        (lambda: jnzs.Model(A, B, B), r"C\[0\].*needs 2 columns.*transposed"),
        (lambda: jnzs.Model(np.eye(3), [[0, 0], [1, 0], [0, 1]]), r"inputs=\[1, 1\]"),
        (lambda: jnzs.Model(A, B, inputs=[1, 1]), "Leave inputs out"),
        (lambda: jnzs.Model(A, I2, inputs=[1, 2]), "2 in all"),
        (lambda: jnzs.Model(sympy.Matrix([[sympy.Symbol("k")]]), [1]), "depends on k"),
        (lambda: jnzs.Model(sympy.Matrix([[sympy.I]]), [1]), "complex"),
        (lambda: jnzs.Model(A, B, drift=[1, 2, 3]), "drift has shape"),
        (lambda: jnzs.Costs([I2], [1], cross=[[B[0].T]]), "transposed"),
        (lambda: jnzs.Costs([I2, I2], [1, 1], target=[50, 40]), r"Player 1's target\[0\].*a vector for each player"),
        (lambda: jnzs.Costs([I2], [[np.ones((3, 1, 1))]], target=[np.ones((4, 2))]), r"target\[0\] has \(4,\)"),
    ],
)
def test_errors_name_the_player_and_the_slip(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_every_leaf_of_batched_costs_can_be_mapped():
    weight, vector = np.ones((3, 1, 1)), np.ones((3, 1))
    terms = {"target": [vector, None], "input_linear": [[None, vector], None], "constant": [None, np.ones(3)]}
    costs = jnzs.Costs(
        [weight, weight], [[weight, None], [None, weight]], discount=0.1, nominal_input=[0, vector], **terms
    )
    assert {len(leaf) for leaf in jax.tree.leaves(costs)} == {3}
    rebuilt = jax.eval_shape(
        jax.vmap(lambda x: jnzs.Costs([[x, 1], x], [x, 1], discount=x, target=[[x, 0], 0])), jnp.ones(3)
    )
    assert rebuilt.batch_shape == (3,) and rebuilt.states == 2


@contextlib.contextmanager
def nothing_is_compiled():
    events = []
    listener = lambda event, _, **__: events.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not [event for event in events if "compile" in event]


def test_building_a_game_compiles_nothing_and_copies_its_arrays():
    mine = np.eye(13)  # A size that no other test has compiled anything for.
    vector = jax.device_put(np.arange(13))
    with nothing_is_compiled():
        model = jnzs.Model(mine, [vector, mine], vector, drift=vector)
        jnzs.Costs([vector, 1], [1, mine], [[vector, None], None], 0.1, target=[vector, None], constant=[1, None])
    mine[:] = 0
    assert model.A[0, 0] == 1
