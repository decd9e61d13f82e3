"""Studies: their files, their scenarios, the runner, and the published ones."""
