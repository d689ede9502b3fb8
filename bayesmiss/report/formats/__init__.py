"""Writers of a document, one for each format."""
