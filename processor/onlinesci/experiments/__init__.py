"""The paper's experiments, and two of our own, run on the production engine."""
