"""The statistics. Start with `threshold` (the paper's recursion) and `budget` (the guarantee)."""
