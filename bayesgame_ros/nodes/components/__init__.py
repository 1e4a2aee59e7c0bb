"""The parts of the estimator's and the forecaster's node. Begin with `pipeline.py`."""
