"""Following numbered objects through time: links, divisions, edits and tables."""
