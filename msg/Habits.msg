# How one player departs from ideal feedback:
#   u(t) = policy(error(t - delay)) + feedforward * need(t) + offset + noise
# Each estimate is that of the most probable explanation, in which a habit may be absent. Each std
# also covers the other explanations, and is 0 for a habit that is given.
uint8 VERSION=1

std_msgs/Header header  # The stamp is that of the newest sample, not of publishing.
string player
uint64 samples

float64 delay              # Seconds.
float64 delay_std
float64 delay_probability  # That there is a delay at all.

# One entry per input of the player.
float64[] feedforward      # The share of the input that the reference needs.
float64[] feedforward_std
float64[] feedforward_probability
float64[] offset           # In the input's unit.
float64[] offset_std
float64[] offset_probability
float64[] noise_std        # Of the input's mean over a window.
float64[] noise_time       # Seconds over which that noise stays correlated; 0 if it is not slow.
