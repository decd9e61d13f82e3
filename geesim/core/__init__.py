"""What every other folder shares. Nothing here knows of generators, estimators, studies or files of results."""
