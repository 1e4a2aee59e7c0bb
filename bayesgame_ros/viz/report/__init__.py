"""The Matplotlib figures and the HTML report of a replay.

Each `draw_` function fills a figure or a subfigure, and touches no global state.
"""
