"""Results as documents, tables and plots. ``writing`` is the way in."""
