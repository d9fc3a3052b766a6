"""The likelihood of the default method, as a product of terms.

A `term` joins a surrogate, a noise model and some data. It is the only place where the data meet
the surrogate: it tells the surrogate how much each simulation counts (`locality`), and nothing
else. `product` multiplies the terms, and `model` shows that to an acquisition function.

A structure is a kind of term. `search` chooses one, with the tests in `screening` and the
cross-validation in `selection`.

    structure       file        surrogate                    noise model
    "measured"      measured    `PrincipalComponentGP`       the user's, through `stated_noise`
    "smooth"        smooth      `NoisyComponentGP`           normal, learnt
    "counts"        smooth      `CountGP`                    a family of counts, learnt
    "independent"   pooled      `PooledDensity`              part of the density
    "series"        pooled      `PooledDensity`              part of the density
    "summaries"     summaries   one of the `candidates`      part of the density
    "learnt"        search      one of those, of summaries that `lfi_torch.summaries` learns

The first three have Gaussian latent values, and share `latent`.

Shapes: n simulations or points, d parameters, k outputs, m observed draws and q latent values.
Terms take θ in the user's units, and the product takes scaled points x. Both are on the host.
"""
