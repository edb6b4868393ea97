"""The door: checks, alignment, chunks, and the description of the model."""
