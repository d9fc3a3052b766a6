"""ROMC's optimisation problems, one for each seed, and their solution in one batch.

Each module imports only those below it:

    solvers       trust-region Gauss-Newton and Bayesian optimisation
    lightning     a solver's iterations as a Lightning loop
    solutions     each seed's local minima
    seed_gps      one Gaussian process for each seed
    objective     the distance for a given seed, its derivatives, and the pilot run
    trust_region  the trust-region subproblem
    metric        the user's distance as a squared Mahalanobis radius
    space         the prior's support
"""
