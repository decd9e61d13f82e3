"""From a file to a table whose cells are not yet interpreted."""
