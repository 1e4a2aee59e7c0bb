# What happens next. No field is ever NaN. Calibration says how far the envelope can be believed.
uint8 VERSION=1

std_msgs/Header header                  # The stamp is that of the sample it starts from.
builtin_interfaces/Time posterior_stamp # That of the oldest posterior it was drawn from.

string[] names            # The signals: the states, then each player's inputs.
                          # On ~/error_forecast they are the tracking errors.
float64[] times           # Seconds after the stamp.
float64[] reference       # At the stamp.

# Each holds signal j at time t in entry t * len(names) + j.
float64[] mean
float64[] lower           # The pointwise 95% band ...
float64[] upper
float64[] envelope_lower  # ... and the envelope around whole trajectories.
float64[] envelope_upper

# With confidence 1 - beta, a fresh draw leaves the envelope of the certified signals with
# probability at most epsilon. Draws that fail count as leaving it, and can raise epsilon.
# A calibrated envelope is also widened until the real path leaves it no more often than asked.
string certificate        # calibrated, scenario, or none if too few draws were left.
string[] certified
float64 epsilon
float64 beta
uint32 rollouts           # N, the draws behind the certificate.
float64 invalid_share     # Draws that failed because their R is not positive definite.
float64 diverged_share    # Draws that failed because their rollout diverged.

# For the bounds in the game file; both are 0 if it has none.
float64 crossing_probability
float64 crossing_bound    # Its upper bound at confidence 1 - beta.

# Past forecasts against what then happened.
uint64 scored
float64 realised_coverage # The share that stayed inside throughout; 0 while none is scored.
