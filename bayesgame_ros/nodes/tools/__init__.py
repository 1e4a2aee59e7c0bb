"""What runs beside the nodes: the demo, the log player and the window's link to an estimator."""
