"""Models for leaving a study, and the weights that they give."""
