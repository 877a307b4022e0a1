"""Each sensor's measurement model, written once for the filter and for the batch fit.

A model is a pure function on arrays, from values to a residual (predicted less measured) and its
Jacobians. A rotation is perturbed by a small turn in the frame that it rotates into.
"""
