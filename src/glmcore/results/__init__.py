"""What is done with a fit: inference, summaries, plots and files."""
