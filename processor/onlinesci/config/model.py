"""The `[model]` section."""

from onlinesci.config.section import Name, Section


class ModelConfig(Section, frozen=True):
    kind: Name
    file: Name | None = None

    @property
    def uses_features(self) -> bool:
        return self.kind != "autoregressive"

    def check_task(self, task_kind: str) -> None:
        """Raise `ValueError` if this model cannot serve the task."""
