# Whether one player acts. A player who has let go is not learned from, and forecasts leave them out.
# The verdict comes a second or two after a change, and `since` dates it back.
uint8 VERSION=1

std_msgs/Header header  # The stamp is that of the newest sample, not of publishing.
string player

bool active
bool from_start                # Whether that has never changed. `since` is then zero.
builtin_interfaces/Time since  # When the player took hold or let go.
float64[] idle_input           # What each input reads while they are away; empty while they act.
