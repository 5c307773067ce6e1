"""Runs under a release's own code, and may use its internals. See `record.py`."""
