"""The sentence for each finding, by its name, one file a subject."""
