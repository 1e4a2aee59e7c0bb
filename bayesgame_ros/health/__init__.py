"""Tests the signals before any player is blamed, and sums up one state of health.

`monitor` watches the samples. It averages them over `blocks`, and runs three checks: whether the
`plant`'s equation explains the motion, whether a state makes `excursions`, and whether the data
hold `repeats`. `blame` joins its findings with those about the players, and `state` sums them up.
"""
