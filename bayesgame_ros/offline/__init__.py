"""The commands that need no ROS.

`replay` opens one of the `sources`. The `replayer` plays a `segment` of it, writes files through
`recorders`, and ends with a `summary`. `batch` does that for many logs or trials, and `comparison`
compares them. `survey` lists a log's `contents`, and `starter` drafts a game file from them.
`paper` reproduces the paper's figures, and `console` prints for all of these.
"""
