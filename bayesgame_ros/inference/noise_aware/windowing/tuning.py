"""The constants of the windowing stage, each with its reason."""

import math

# Spikes
SPIKE_SIGMAS = 6.0
"""A reading this far from the running median is a spike. Real noise has heavier tails than a
Gaussian, so the level lies far out."""
NOISE_MEMORY_SAMPLES = 100
"""A sensor's noise level is averaged over this many samples, which gives it to about 10%."""
SPIKE_SHARE_MEMORY_SAMPLES = 20
"""The share of spikes is averaged over this many samples, so that louder noise is soon accepted."""
LARGEST_NOISE_GROWTH = 4.0
"""One reading counts as at most this many deviations towards a noise level, so that a spike or a
step hardly raises it."""
MEAN_SECOND_DIFFERENCE = math.sqrt(12 / math.pi)
"""The mean of |x₀ - 2 x₁ + x₂| for white noise of unit deviation. It follows from the Gaussian."""

# Windows
BRIDGED_WINDOWS = 4
"""A pause shorter than this many windows is no gap. A gap costs the whole memory of the delay."""
VARIANCE_MEMORY_SECONDS = 5.0
"""The variance of single inputs about the feedback is averaged over this time."""
EARLY_VARIANCE_MEMORY = 0.25
"""At first it is averaged over only this share of the samples, while the policy settles."""

# Rest
REST_SIGMAS = 7.0
"""The error rests while it stays within this many deviations of its noise. Noise alone must not
leave that tube in hours."""
REST_SECONDS = 1.0
REST_WINDOWS = 20
"""The error must rest for both so long and so many windows, which a turning point does not. The
noise of a window's mean error is averaged over as many windows."""

# Features
SMALLEST_NEW_SHARE = 1e-3
"""A raw feature is kept if this share of it lies outside the span of those before it."""
POLICY_PRIOR_WIDENING = 3.0
"""The policies' prior is this much wider than the costs' prior implies. The inversion applies the
latter, and must not count it twice."""
SMALLEST_PRIOR_SHARE = 0.1
"""Each gain's prior is at least this share of the widest of its input, so that a gain which no
cost would produce is still free to show."""

# Instruments
LAGUERRE_FILTERS = 6
LAGUERRE_POLE = math.exp(-1 / 2)
"""Each filter has a time constant of two windows. Together they reach back twenty, which is about
as long as a shared-control loop remembers."""
PROBE_VARIANCE_SHARE = 0.01
"""A disturbance is a probe if this share of its mean square varies. A constant tells nothing."""
