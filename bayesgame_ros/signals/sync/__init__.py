"""Puts the messages of several topics, rates and clocks on one time base."""
