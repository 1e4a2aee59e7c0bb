"""From the readings of several sensors to samples, whatever format they came in."""
