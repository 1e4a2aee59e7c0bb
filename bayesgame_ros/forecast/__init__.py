"""From posteriors to forecasts: rollouts, envelopes, certificates, scores and the worker."""
