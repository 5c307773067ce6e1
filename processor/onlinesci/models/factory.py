"""From the `[model]` section to a model for each stream."""

from collections.abc import Callable
from dataclasses import dataclass

from onlinesci.config import Config
from onlinesci.errors import InputError, require
from onlinesci.models.base import Model


@dataclass(frozen=True)
class ModelFactory:
    """Call it for a new stream's model. A shared model is the same object each time."""

    make: Callable[[], Model]
    fingerprint: str = ""
    """A digest of the model file's content, or "" with no file."""

    def __call__(self) -> Model:
        return self.make()


def model_factory(config: Config) -> ModelFactory:
    """Read and import all that the model needs, or raise `InputError`."""
    model = config.model
    if model is None:
        raise InputError("the configuration has no [model] section")
    names = config.fields.features if isinstance(config.fields.features, list) else None
    # Each kind is imported on demand: numpy and scikit-learn are slow to load.
    if model.kind == "ridge":
        from onlinesci.models.ridge import Ridge

        return _checked(lambda: Ridge(model, names))
    if model.kind == "autoregressive":
        from onlinesci.models.autoregressive import Autoregressive

        return _checked(lambda: Autoregressive(model))
    if model.kind == "naive_bayes":
        from onlinesci.models.naive_bayes import NaiveBayes

        return _checked(lambda: NaiveBayes(model, names))
    if model.kind == "sklearn":
        require('model.kind = "sklearn"', "sklearn", "skops")
        from onlinesci.models.scikit.models import MODELS
        from onlinesci.models.scikit.recipe import Recipe

        recipe = Recipe(model, config.task, names)
        return _checked(lambda: MODELS[recipe.mode](recipe), recipe.fingerprint)
    from onlinesci.models.custom import custom_models

    return _checked(custom_models(model, config.task, names))


def _checked(make: Callable[[], Model], fingerprint: str = "") -> ModelFactory:
    """Make one model now, so that what is wrong is said at the start."""
    first = make()
    return ModelFactory((lambda: first) if first.shared else make, fingerprint)
