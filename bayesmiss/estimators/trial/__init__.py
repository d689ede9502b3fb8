"""Methods for a trial with repeated visits. Their influence values go by subject."""
