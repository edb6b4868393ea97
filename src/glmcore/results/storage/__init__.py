"""Files and pickles, of this format and of released ones."""
