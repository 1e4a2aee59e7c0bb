"""The constants of the detector of activity, each with its reason."""

# The hypotheses
TAIL_DEGREES = 4.0
"""The degrees of freedom of Student's t, whose tails keep one bad window from deciding."""
NOISE_MEMORY_WINDOWS = 10
"""An input's white noise is averaged over this many windows, since it falls as a person lets go."""
QUIET_MEMORY_WINDOWS = 60
"""While the player is away, it is averaged over this many, which outlast a verdict's delay."""
EFFORT_MEMORY_WINDOWS = 200
"""The sizes of the predicted input and of the need are averaged over about ten seconds."""
IDLE_SHARE_OF_EFFORT = 0.05
IDLE_SHARE_OF_NEED = 0.02
"""A sensor that nobody touches still reads the handle's inertia, and some crosstalk. That may be
this share of the player's usual input, and this share of the input that the motion needs."""
FAINTEST_SHARE = 1 / 8
"""A player with this share of their usual gains is told from one who has let go. The line between
the two lies at about half of it."""
FAINT_SIGNAL_TO_NOISE = 0.6
LARGEST_FAINT_SHARE = 0.5
"""On a noisy input that share grows until its signal is this large beside the white noise, which
takes about two seconds to detect. It does not grow beyond the largest share."""
REFIT_MEMORY_WINDOWS = 60
"""The quick regression remembers this many windows, which is more than any game has states."""
CLEAR_POLICY_SIGMAS = 3.0
"""A learned policy stands out from none once its inputs are this many of their own deviations."""
REFIT_HANDICAP = 0.5
"""It fits an idle input too, so it loses this log likelihood for each input and window. It thus
wins only where it explains about two thirds of the variance."""
GAIN_DOUBT = 0.3
"""A player whose gains are off by this share still acts as usual."""

# The decision
SWITCH_PENALTY = 10.0
"""The log odds against a change of hypothesis in any one window. That is one in twenty minutes."""
DECISION_LOG_ODDS = 4.0
"""The verdict changes once the other one leads by these log odds."""
INERTIA_LOG_ODDS = 0.05
"""The standing verdict gains this much in each window, so that nothing changes without evidence."""
DROPPING_LOG_ODDS = 2.0
"""From this lead on, an absence is not learned from, though it is not yet reported."""
SHORTEST_ABSENCE = 1.0
"""A shorter pause in seconds is no letting go. People often pause for half a second."""
SHORTEST_DOUBTFUL_ABSENCE = 2.8
"""An absence must last this long if a slow input could pass for the sensor's offset in it."""
SHORTEST_HOLD = 0.5
"""A shorter push in seconds is a knock. A real grip takes this time to settle, and it is not
learned from."""
SLOWEST_GAIN = 0.25
"""An absence is waited for while it gains these log odds per window, and so leads within 2 s."""
MOST_HELD_WINDOWS = 60
"""So many windows can wait for the verdict, which is three seconds of the default ones."""
