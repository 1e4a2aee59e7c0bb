"""Estimates the states that no sensor measures."""
