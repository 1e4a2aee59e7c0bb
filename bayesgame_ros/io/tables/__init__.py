"""Reads CSV, MATLAB and LabVIEW files."""
