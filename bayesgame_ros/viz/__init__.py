"""Figures, the report, RViz markers, and the window that rqt shows."""
