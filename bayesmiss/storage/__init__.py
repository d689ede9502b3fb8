"""Saving results and opening them again. ``docs/saving.md`` describes the format."""
