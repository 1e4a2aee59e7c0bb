"""The constants of the policy regression, each with its reason."""

# Outliers
OUTLIER_SIGMAS = 5.0
"""An innovation beyond this gets a Huber weight. Real noise has heavier tails than a Gaussian,
which gets this far less than once in a million draws."""
GROSS_OUTLIER_FACTOR = 4.0
"""An innovation of this many times the outlier's level is a gross outlier, and is left out."""
LEVERAGE_FACTOR = 2.0
"""Features this many times the largest so far are a gross outlier, unless the inputs agree."""
LONGEST_OUTLIER_RUN = 30
"""More gross outliers in a row than this are no accident, but a change of behaviour."""

# Limits
LIMIT_MARGIN_SIGMAS = 2.0
"""An input must be expected to keep this many deviations from its limits."""
LIMIT_READING_ERROR = 1e-3
"""A reading this near a limit, relative to that limit, is at it: logs round their numbers."""

# Moments
LOW_PASS_POLE = 0.75
"""The pole of the low-pass through which correlated noise shows. It spans about seven windows."""
REDUNDANT_SHARE = 1e-6
"""An instrument is left out if the others explain all but this share of it."""
FORGETTING_AFTER_CHANGE = 4.0
"""While the estimate lags behind a change, data fade so many times faster. A lag takes about three
memories to vanish, so it then ends within one `forgetting_time`."""
FORGETTING_PER_LEVERAGE = 8.0
"""Along its direction, a window makes the sums forget at most this many times what it brings."""
LARGEST_FORGOTTEN_SHARE = 0.5
"""No single window replaces more than this share, which keeps Σ z zᵀ positive definite."""

# GMM
GAUSS_NEWTON_STEPS = 3
QUICK_STEPS = 2
"""Each fit starts from the last one, so a few steps reach the mode."""
CLEARLY_LARGER_VARIANCE = 1.25
"""Within one window, feedback can cancel a little of the noise, so the right model need not have
the very least residual variance. With this many times the cap, though, it is not right."""
EARLY_NOISE_SHARE = 0.1
EARLY_NOISE_WINDOWS = 3
"""Until there are residuals to go by, this share of the signal stands in for the noise. It fades
with the fourth power of the windows beyond so many."""

# Pre-whitening
WHITENING_ERROR = 0.5
"""Noise does not keep to windows, so the filter's taps are taken to be off by this share."""
HARMLESS_NOISE_SHARE = 1e-4
"""Slow noise with this share of the input's variance biases the gains by no more, and is left."""
SMALLEST_WHITENED_SHARE = 1e-3
"""The filter keeps at least this share of the variance, or rounding would rule the rest."""

# The integral
USUAL_INTEGRAL_SECONDS = 1.0
"""Ki's prior is relative to the input's size over the error's and this time. Real people's Ki is
0.1 to 1.3 times their gain on the error, per second."""
SEPARATE_INTEGRAL_SHARE = 0.01
"""The integral is a habit of its own only if the features leave this share of its variance."""
INTEGRAL_FADING_DOUBT = 0.05
"""The deviation in 1/s of the rate at which a player's integral fades. One deviation reaches from a
pure integral to a memory of ten seconds."""

# A person's remnant
REMNANT_PREDICTABLE_SHARE = 0.9
REMNANT_INPUT_SHARE = 0.05
"""A residual is a person's remnant if its own past predicts this share of it, and if it holds this
share of the input's mean square. Real hands give 0.97 and 0.2 or more. Noise that drifts over a
third of a second gives 0.8, and the misfit of a program is far smaller."""
REMNANT_UNSEEN_POWER = 2.0
"""A remnant stays correlated for so long that the low-pass shows only half of its slow power."""
PERSON_HABIT_ODDS = 5.0
PERSON_DELAY_ODDS = 100.0
"""The prior odds that a person has a given linear habit, and that they have a delay."""
PERSON_INVALID_COST_PROBABILITY = 0.05
"""The prior probability of a person whose cost is clearly not valid. Half of all people have a
slightly negative weight on the rate, but that lies within the band of a trial."""
PERSON_MEAN_DELAY = 0.3
PERSON_DELAY_SHAPE = 5
"""A person's delay has a gamma prior with this mean in seconds and this shape. Four fifths of it
lie between 0.15 and 0.5 s, as reaction times do."""

# Model averaging
HABIT_ODDS = 0.5
"""The prior odds that a player has a given habit, a delay included. That is one in three."""
MEAN_DELAY = 0.25
"""The mean in seconds of the exponential prior on a delay: a person's usual reaction time."""
GRID_DELAYS = 13
MOST_DELAYS = 32
"""The delays of the first grid, one per default window, and the most that refinement may try."""
COARSEST_SHARE = 0.2
"""An interval of delays is halved while it may hold this share of the delays' probability."""
NEGLIGIBLE_PROBABILITY = 5e-3
"""Models and intervals with less probability than this in all are neither refined nor fitted."""
HOPELESS_LOG_ODDS = 30.0
"""A delay is not tried in full if even with all habits its log evidence is this far behind."""
NEED_RESOLUTION = 1e-3
"""Uneven sampling leaves this share of the need in doubt, so a smaller habit proves nothing."""
INVALID_COST_PROBABILITY = 1e-4
"""The prior probability of a player whom no valid cost explains."""
LINEARISATION_ERROR = 0.25
"""The error of a cost that is linearised in the gains, relative to the change that it predicts."""
