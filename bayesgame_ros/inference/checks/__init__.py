"""Turns posteriors and the results of the misfit tests into findings about the players."""
