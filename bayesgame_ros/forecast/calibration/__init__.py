"""Scores forecasts against what happened, and corrects the next ones by that."""
