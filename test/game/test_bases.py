"""The features of V and Q."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesgame_ros as bg

PLANT = bg.linear_dynamics([[0, 1], [-1, -1]], [[[0], [1]]])
DOMAIN = [[-2, 3], [-1, 1]]
BASES = [
    bg.Quadratic(),
    bg.Quadratic(full=False),
    bg.Polynomial(4),
    bg.Legendre(5),
    bg.Radial(3),
    bg.FormulaBasis(["cos(x0 + 1)", "x0*tanh(x1)", "log(2 + x1)", "abs(x0)^3", "max(x0, 0)^3"]),
]


@pytest.mark.parametrize("basis", BASES, ids=repr)
@given(point=st.tuples(st.floats(-2, 3), st.floats(-1, 1)))
def test_gradients_match_finite_differences(basis, point):
    role = bg.Game(PLANT, [bg.Player("one", basis)], DOMAIN).roles[0]
    steps = 1e-6 * np.eye(2)
    slopes = (role.value_features(point + steps) - role.value_features(point - steps)) / 2e-6
    np.testing.assert_allclose(role.value_gradients([point])[0], slopes.T, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_value_bases_are_flat_at_the_origin(basis):
    role = bg.Game(PLANT, [bg.Player("one", basis)], DOMAIN).roles[0]
    assert role.value_features([[0, 0]]).shape == (1, len(role.names[role.value]))
    np.testing.assert_allclose(role.value_features([[0, 0]]), 0, atol=1e-14)
    np.testing.assert_allclose(role.value_gradients([[0, 0]]), 0, atol=1e-14)


def test_a_huge_basis_is_refused_before_it_is_built():
    plant = bg.linear_dynamics(-np.eye(12), [np.ones((12, 1))])
    with pytest.raises(bg.InputError, match="the limit is 600"):
        bg.Game(plant, [bg.Player("one", bg.Polynomial(20))], [[-1, 1]] * 12)
