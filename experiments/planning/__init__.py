"""Questions about a study that need no stored run."""
