"""Stage 2: simulates the closed loop under draws from the posterior, and certifies an envelope.

`Forecaster.forecast` calls draws.py, simulator.py and envelopes.py in turn. The other files serve
these three.
"""
