"""`onlinesci demo`: the whole pipeline in one process."""
