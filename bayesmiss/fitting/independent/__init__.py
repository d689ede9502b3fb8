"""The methods and curves of independent rows."""
