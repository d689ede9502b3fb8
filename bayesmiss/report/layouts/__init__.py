"""One module for each kind of result, named after its record, whose ``document`` lays it out."""
