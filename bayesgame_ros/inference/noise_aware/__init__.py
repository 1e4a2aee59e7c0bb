"""The default method: it learns what the players do, and then which costs make that optimal.

Start at `update.update_posteriors`, which is the whole method from a window to the posteriors.

    windowing/      Samples are freed of spikes and averaged over short windows.
    activity/       A player who has let go is noticed, and is not learned from.
    policy/         Each input is regressed on features of the error, by GMM with instruments.
                    Bayesian model averaging covers the player's delay and habits.
    cost/           The HJB conditions are inverted for the costs, by Laplace's approximation.
    diagnostics/    Tests say where the model does not explain a player.

A player's habits are their departures from pure feedback, such as a delay or an offset. The method
needs no noise level, and keeps only sums whose size the game fixes. Those sums are recursive, but
the posterior is not: each solve applies the original prior to all the data so far.
"""
