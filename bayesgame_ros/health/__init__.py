"""Tests the signals before any player is blamed, and sums up one state of health."""
