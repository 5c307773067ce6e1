"""Any scikit-learn estimator or pipeline: fixed, incremental, or refitted on a window."""
