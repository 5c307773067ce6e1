"""Runs over recorded data, and what they leave in `--out`."""
