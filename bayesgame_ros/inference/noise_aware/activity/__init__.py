"""Finds when a player acts, so that a person who has let go is not learned as a weak one.

hypotheses.py scores each window under five hypotheses, with the help of statistics.py and refit.py.
detector.py follows the most probable sequence of them. While the player may have let go, their
windows wait in the queue of held.py.
"""
