"""The tables that papers have, as text for any format."""
