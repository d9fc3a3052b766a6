"""The models of a simulator's outputs that the default method chooses among.

A structure is a kind of model. `base` has their interface, and `search` makes the choice, with the
tests in `screening` and the cross-validation in `selection`.

    structure       file         the model                        its parts
    "measured"      measured     GP mean, stated noise            components
    "smooth"        smooth       GP mean, learnt normal noise     residuals
    "counts"        counts       GP mean, counts                  count_families
    "independent"   pooled       one density for all draws        ensemble, lengths
    "series"        pooled       one density for all steps        steps, variables, time_effects
    "summaries"     summaries    a GP for each of a few outputs   candidates, chain
    "learnt"        search       learnt summaries, then a GP      `lfi_torch.summaries`

`locality` keeps the fits near the posterior, and `normalisation` serves the evidence.

Shapes: n simulations or points, d parameters, k outputs, m observed draws, q principal components,
and T steps of V variables. Points x are scaled parameters, and u are the emulator's inputs.
"""
