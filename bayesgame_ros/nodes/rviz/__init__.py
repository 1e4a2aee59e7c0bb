"""Draws forecasts as RViz markers."""
