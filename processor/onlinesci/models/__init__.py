"""Where predictions come from when the covariates do not carry them."""
