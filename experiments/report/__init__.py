"""From a stored run to its summary, tables and page."""
