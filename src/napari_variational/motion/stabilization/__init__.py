"""Holding a time series still."""
