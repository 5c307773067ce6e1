"""The worker beside its peers, on one real broker: `python -m benchmarks --help`."""
