"""The multinomial model."""
