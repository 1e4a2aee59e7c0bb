"""Prepares each sample for both methods: the tracking error, the motion, and the reference's."""
