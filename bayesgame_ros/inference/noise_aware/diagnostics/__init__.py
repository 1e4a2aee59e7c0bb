"""Tests of whether the model explains a player."""
