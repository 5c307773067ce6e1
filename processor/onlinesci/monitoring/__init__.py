"""Metrics, health, logs and reports."""
