"""Robust optimisation Monte Carlo. Start with method.py, and then read stages.py.

Each module imports only those below it:

    method        `ROMC`, and the mathematics of the method
    budget        the stages run in batches within a budget, and stored
    options       the fields of `ROMC`
    stages        solve, choose the threshold, build the regions, fit surrogates, sample
    result        the posteriors
    plots         their figures
    sampling      importance sampling, local surrogates and the interpolated likelihood
    regions       bounding boxes, their proposals, and the line search that builds them
    optimisation  each seed's objective function, and the solvers that minimise it
"""
