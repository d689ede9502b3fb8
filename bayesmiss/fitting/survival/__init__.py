"""What a Cox model adds to the methods and curves of independent rows."""
