"""Eigenpairs and singular triplets to a tolerance.

`eigsh` and `svds` each pose one of the `problems`. `rounds` solves it by runs of
`lanczos`, which `stopping` ends, and `subspace` gives the solution its derivatives.
"""
