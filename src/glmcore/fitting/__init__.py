"""From a description and data to a solved problem: penalties, starts and diagnosis."""
