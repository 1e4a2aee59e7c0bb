# Whether the estimator's results can be believed right now. It comes once a second, so silence means
# that the estimator is gone.
uint8 VERSION=1

std_msgs/Header header
string level        # ok, warn or error.
string[] sentences  # What is wrong, the most basic first: the node, signals, players, forecasts.
