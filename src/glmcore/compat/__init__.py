"""The interfaces of tfp.glm, statsmodels and scikit-learn. Import each by name."""
