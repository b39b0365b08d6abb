"""Estimators, predictions and netCDF files."""
