"""The failures that are reported as one message rather than a traceback."""

from importlib.util import find_spec


class OnlineSCIError(Exception):
    """A failure that a person can act on. A command that meets one exits with status 1."""


class InputError(OnlineSCIError, ValueError):
    """A bad configuration, argument or file. A command that meets one exits with status 2."""


class CheckpointError(OnlineSCIError):
    """A checkpoint is corrupt, incomplete or from a newer release."""


class UnusableError(InputError):
    """One record cannot be used. It becomes a dead letter, and the others carry on.

    `reason` is one of `records.REASONS`; the message gives the field and the value.
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def require(purpose: str, *modules: str) -> None:
    """For the large packages that a lean install leaves out."""
    if missing := [name for name in modules if find_spec(name) is None]:
        packages = " ".join(missing).replace("sklearn", "scikit-learn")
        raise InputError(f"what {purpose} needs is not installed: pip install {packages}")


def shown(value: object) -> str:
    """A user's value as it appears in a message: quoted, on one line and short."""
    text = repr(value[:200] if isinstance(value, str | bytes | list) else value)
    return text if len(text) <= 80 else text[:77] + "..."
