# One player's gain Ki on the integral I of the error, which adds to the terms of Habits:
#   u(t) = ... - integral * I(t - delay)
# The estimate and its std have the same meaning as there.
uint8 VERSION=1

std_msgs/Header header  # The stamp is that of the newest sample, not of publishing.
string player

# One entry per input of the player.
float64[] integral  # In the input's unit, over that of the position that it moves and the second.
float64[] integral_std
float64[] integral_probability
