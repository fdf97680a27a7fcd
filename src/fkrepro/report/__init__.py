"""Plots, tables and result folders. They take tables."""
