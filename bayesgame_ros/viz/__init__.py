"""The views of an estimate: the report of a replay in `report`, and the live window in `qt`.

Both draw the curves of `series`. The markers for RViz are in `nodes.rviz`, since the node publishes
them. The modules `history`, `markers`, `palette` and `wording` only keep released names working.
"""
