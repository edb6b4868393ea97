"""Covariances of every kind: by the model, robust and clustered, whole or for chosen terms."""
