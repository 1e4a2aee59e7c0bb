"""Formulas: what they compile to, and what is refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesgame_ros as bg

DOMAIN = [[-2, 3], [-1, 1]]


@given(x=st.floats(-1e4, 1e4))
def test_compiled_functions_agree_with_numpy(x):
    formulas = ["sin(x0)", "cos(x0)", "atan2(x0, 2) + sign(x0)*sqrt(abs(x0)) - min(x0, -2^2)"]
    dynamics = bg.FormulaDynamics(formulas, [[[1], [1], [1]]])
    game = bg.Game(dynamics, [bg.Player("one")], [[-1, 1]] * 3)
    third = np.arctan2(x, 2) + np.sign(x) * np.sqrt(abs(x)) - min(x, -4)
    np.testing.assert_allclose(
        game.drift_and_input([[x, 0, 0]])[0][0], [np.sin(x), np.cos(x), third], atol=1e-14
    )


@pytest.mark.parametrize(
    "formula",
    [
        "open('made', 'w')",
        "x0.real",
        "x0 if x0 else 1",
        "[x0]",
        "lambda: 1",
        "y",
        "2 x0",
        "sin(x0, 1)",
        "1/0",
        "9^9^9^9",
        "sqrt(-1)",
        "'a'",
        "(" * 500 + "1" + ")" * 500,
        "-" * 300 + "1",
    ],
    ids=lambda formula: formula[:20],
)
def test_anything_but_mathematics_is_refused_with_its_place(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bg.InputError, match=r"dynamics\.f\[1\]"):
        bg.Game(bg.FormulaDynamics(["x1", formula], [[[0], [1]]]), [bg.Player("one")], DOMAIN)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("g", [[[0]], [[0], [1, 2]], [[0], []], [[], []]], ids=str)
def test_an_input_matrix_needs_one_full_row_per_state(g):
    with pytest.raises(bg.InputError, match="2 rows of equal length"):
        bg.FormulaDynamics(["x1", "0"], [g])
