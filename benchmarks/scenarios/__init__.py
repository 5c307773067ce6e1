"""Each has `run(bench, section)`, and a docstring that is printed as its method."""
