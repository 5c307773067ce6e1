"""Prediction sets with the error rate held among the selected events.

These names, and `onlinesci.faust`, are the public interface. Every other module is internal.
"""

from onlinesci.api import OnlineSCI
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.frames import backtest
from onlinesci.method.rules.custom import Event
from onlinesci.records import Classes, Interval, Outcome, PredictionSet

__all__ = [
    "Classes",
    "Event",
    "InputError",
    "Interval",
    "OnlineSCI",
    "OnlineSCIError",
    "Outcome",
    "PredictionSet",
    "backtest",
]
