"""Advises a robot on its gain, so that it makes up what its partner does not.

`advisor` has the whole method. It takes the gain of the `rule`, backs off until the `certificate`
holds, and passes the result through a `ramp`. The certificate tests the `stability` of the loop for
`draws` from the posterior, in one future of which the partner plays a `best_response`. `doubts`
says when the posterior is not to be acted on. docs/advice.md is the manual.
"""
