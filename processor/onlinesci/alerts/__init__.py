"""Prediction sets as sentences, sent to people. It needs the faust extra."""
