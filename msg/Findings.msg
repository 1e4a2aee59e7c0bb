# The findings behind the sentences of the Health message that has the same stamp.
uint8 VERSION=1

std_msgs/Header header
Finding[] findings  # The most basic first: the node, signals, players, forecasts.
