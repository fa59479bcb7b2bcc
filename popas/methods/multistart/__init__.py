"""Sampling, and local runs started from samples."""
