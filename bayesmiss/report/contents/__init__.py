"""What each kind of result reports: its ``document``, and the ``brief`` that a notebook shows."""
