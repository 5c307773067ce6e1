"""Bytes and files to events, and back."""
