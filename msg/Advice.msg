# The gain that a robot should apply, and how sure it is that the loop is then stable.
# The certificate is about the model and the posterior. It is no safety function.
uint8 VERSION=1

string FOLLOWING=following      # The gain is the rule's.
string TAKING_OVER=taking_over  # The same, for a partner who has let go.
string BACKED_OFF=backed_off    # It is weaker than the rule's, which may be unstable.
string HOLDING=holding          # It is the last certified gain, since the estimate is in doubt.
string UNCERTIFIED=uncertified  # The gain is not certified. Prefer one that you trust.

std_msgs/Header header               # The stamp is that of the newest sample, not of publishing.
builtin_interfaces/Time valid_until  # By the estimator's ROS clock. Then fall back on your own gain.
string robot

float64[] gain  # K of u = -K e, by rows, with a row for each of the robot's inputs. It is ramped.
float64[] q     # The weights of the robot's Q by the rule, in the order of its posterior.
float64[] r     # The robot's R, by rows.
float64 scale   # The ramp leads to this share of the Nash gain of that cost.

float64 risk    # A bound on the posterior probability that the loop is unstable under this gain.
bool certified  # Whether that is at most advice.risk, and no finding puts the posterior in doubt.
string state    # One of the words above.
string reason   # The same for people; empty while the state is following.
