"""The constants of the misfit tests, each with its reason. `inference.levels` has their levels."""

WINDOWS_BEFORE_TESTING = 40
"""With fewer windows, the tests' asymptotic distributions do not hold."""

# The test for a change
SHORTEST_BLOCK = 20
BLOCK_WINDOWS_PER_STATE = 5
"""A block lasts about a second, and longer in a large game, to leave its regression residuals."""
BLOCK_MEMORY = 30
"""What a block usually explains is averaged over this many blocks."""
LARGEST_USUAL_GROWTH = 2.0
"""A block that shows a change counts as at most this many usual ones. A change must not become
usual at once, but noise that has truly grown must, in time."""

# The test for a drift
DRIFT_SHARE = 0.25
"""The CUSUM looks for gains that differ by this share, and finds half of it in time."""
DRIFT_LOG_ODDS = 12.0
"""It is significant from here on, which noise alone reaches about once in hours."""
LARGEST_DRIFT_STEP = 1.0
"""One window adds no more than these log odds, so that a drift must last for over half a second."""
BLOCKS_BEFORE_DRIFT = 4
"""It begins after so many blocks of the test for a change, since the habits take that long to be
found, and the innovations follow the prediction until then."""

# Ramsey's test
BIAS_PER_CURVATURE = 2.0
"""Clipping lowers the linear gain about twice as much as it bends the policy."""

# What the data can tell apart
WEAK_INSTRUMENT_F = 10.0
"""Instruments are weak below this first-stage F, by the rule of Staiger and Stock."""
CONFOUNDED_VARIANCE_RATIO = 4.0
"""The uncertainty is mostly about the habits if they double the policy's deviation."""
HARMLESS_LAGGED_WEIGHT = 0.5
"""While the lagged features keep this weight, their bias stays below the error of chance."""
LARGEST_BASIS_ERROR = 0.25
"""Bases that miss the HJB conditions by more than this share do not describe the player."""
