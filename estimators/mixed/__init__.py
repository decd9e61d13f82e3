"""The likelihood of a model with a random intercept."""
