"""Models of a missing outcome given the subject's others: drawn from by `mi-gee`, and averaged over by `dr-gee`."""
