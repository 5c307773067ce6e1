"""OnlineSCI in a Faust application: the engine as an agent, and records for its output."""

try:
    import faust as _faust  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "faust":
        raise
    raise ModuleNotFoundError(
        "onlinesci.faust needs Faust, which is an extra: pip install 'onlinesci[faust]'",
        name="faust",
    ) from None

from onlinesci.faust.agent import Attachment, attach
from onlinesci.faust.consumer import read_committed
from onlinesci.faust.records import Classes, Interval, Outcome, PredictionSet

__all__ = [
    "Attachment",
    "Classes",
    "Interval",
    "Outcome",
    "PredictionSet",
    "attach",
    "read_committed",
]
