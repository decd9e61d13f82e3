"""One cell of a study, made ready to run."""
