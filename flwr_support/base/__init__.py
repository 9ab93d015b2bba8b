"""Checks, wording and file writing that every layer uses."""
