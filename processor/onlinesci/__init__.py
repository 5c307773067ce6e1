"""Prediction sets with the error rate held among the selected events."""
