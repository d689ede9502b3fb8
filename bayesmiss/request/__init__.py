"""What a user may ask for: the keywords, their parsers and their parsed values."""
