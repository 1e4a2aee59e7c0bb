# How old the posteriors are. They go out with each sample, but their numbers change only with a solve,
# which runs beside the samples. One of these comes with each solve.
uint8 VERSION=1

std_msgs/Header header  # The stamp is that of the newest sample that the solve rests on.
uint64 samples          # How many samples that was. Compare both with a Posterior's.
float64 age             # Seconds of data that had come since, when it was handed over.
float64 duration        # Seconds of a core that solves have lately taken.
