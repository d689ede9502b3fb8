"""What each kind of result holds. Reports and saved files are made from these alone."""
