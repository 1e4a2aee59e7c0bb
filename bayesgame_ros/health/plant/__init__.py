"""Tests whether ẋ = f + g u + g_w w explains the measured motion, and if not, what would.

`model` evaluates that equation, and `residual` compares it with the block means. `signal_repairs`
and `model_repairs` each fit one possible fault by least squares, and `diagnosis` chooses among
them. `sources` ties a column of the data to its keys in the game file.
"""
