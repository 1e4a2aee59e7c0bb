"""Which costs make the learned policies optimal: the HJB conditions and their inversion."""
