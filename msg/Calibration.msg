# How far the envelope of the Forecast with the same stamp can be believed.
uint8 VERSION=1

std_msgs/Header header

# off:      it is the paper's scenario envelope, which speaks of the posterior alone.
# learning: too few forecasts have been scored.
# holding:  the real path leaves it no more often than epsilon and chance allow.
# short:    it has lately been left more often than that.
# wide:     it is far wider than the motion, and so says nothing.
string state
string text              # The same for people, and any trouble with the plan; empty when all is well.

uint64 scored            # Forecasts that it has learned from, those in a checkpoint included.
uint64 needed            # So many end the state learning.
float64 recent_coverage  # The share of the last `needed` that held; 0 while none is scored.
float64 widening         # Its width over that of the rollouts alone.
string reference         # Where the reference's future came from: hold, predict or preview.
