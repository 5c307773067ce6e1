"""Our intervals beside those of other methods, on the same forecasts of real prices."""
