"""The paper: thresholds, tasks, selection rules, tuning and restart."""
