# What is known about one player's cost: a Gaussian over the weights of V, Q and R.
uint8 VERSION=1

std_msgs/Header header  # The stamp is that of the newest sample, not of publishing.
string player
uint64 samples          # How many samples the estimator has used.

string[] names          # Such as P[0,1], Q[0,0] and R[1,1]. R[0,0] is fixed and not listed.
float64[] mean
float64[] std           # The roots of the covariance's diagonal, to plot by index.
float64[] covariance    # Row by row, len(names) squared.

string[] warnings       # Sentences that say why to distrust this; empty when all is well.
