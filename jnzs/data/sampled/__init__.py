"""From a sampled log to data matrices.

`estimate` is a pure function of a log and a `Plan`, which JAX can trace. `choices` makes that plan from the numbers.
"""
