"""Tests whether ẋ = f + g u + g_w w explains the measured motion, and if not, what would.

`diagnosis` is the entry point. The other modules are, in the order of their use:

    model, residual    evaluate that equation, and compare it with the `series` of block means
    floor              says whether the residual is more than noise
    *_repairs          the possible faults of the signals and of the model, each a `Repair`
    plant_flaws, lags  those of the plant itself, which leave the players' gains right
    catalogue          lists them all
    search, fitting    find the repairs that fit best together, and their rivals
    rivals, verdict    choose among those and judge them, with the players' `feedback` laws
    wording            makes the findings; `sources` ties their signals to the game file's keys

`dead_fields` and `reference_units` name two faults that need no search.
"""
