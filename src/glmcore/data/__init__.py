"""Reading the input: checks, alignment, chunks, and the description of the model."""
