"""What only a trial's reports have."""
