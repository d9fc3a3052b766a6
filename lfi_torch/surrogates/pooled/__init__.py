"""One conditional density for all the draws of a sample, or all the steps of a series.

`density` is the surrogate. It puts each variable on a scale (`variables`), describes each value's
past (`features`, `time_effects`), and fits a small Bayesian `network`.

Shapes: n simulations, d inputs, and T steps of V variables, which make k = T V outputs.
"""
