"""From samples to the means over short windows that the regression takes as its data."""
