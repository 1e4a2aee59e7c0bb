# A Sample of a game that has known disturbances.
uint8 VERSION=1

Sample sample
float64[] disturbances  # One after the other, in the order of the game file.
