"""The fast path of a study: the estimating equations of GEE and of the pair methods, compiled whole.

A replicate stays in the cache for all its iterations, with its records along the lanes. An evaluation has three parts,
which all methods share: the `margins`; a `whitening`, after which a cluster's rows are uncorrelated; and the `sums`.
The array code states each method, fits real data and whatever is not fused, and is what tests hold this code to.
"""
