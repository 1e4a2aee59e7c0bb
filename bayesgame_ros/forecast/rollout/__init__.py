"""Simulates the closed loop under draws from the posterior."""
