"""Estimates the states that no sensor measures, with a fixed-lag extended Kalman smoother.

`state_observer` decides which states those are, and `observability` whether the others show them.
`smoother` holds each sample back until its estimate is final. `kalman` is the filter, which gets
the linearised plant from `plant` and tests its innovations in `innovations`.
"""
