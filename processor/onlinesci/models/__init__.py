"""Where predictions come from when the covariates do not carry them."""

from onlinesci.models.factory import ModelFactory, model_factory

__all__ = ["ModelFactory", "model_factory"]
