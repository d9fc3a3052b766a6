"""ELFI's BOLFI on the log distance: half the budget from the prior, then LCB. See peers.py."""

import elfi
import numpy as np
from peers import serve


def infer(benchmark, observed, seed, budget=200, draws=10_000, nuts=False):
    def simulate(*columns, batch_size=1, random_state=None):
        rng = np.random.default_rng(random_state.randint(2**31))
        return benchmark.simulate(np.column_stack(columns), rng)

    model = elfi.ElfiModel()
    priors = [elfi.Prior(law, model=model, name=name) for name, law in benchmark.prior.items()]
    simulator = elfi.Simulator(simulate, *priors, observed=observed[None])
    distance = elfi.Operation(lambda d: np.log(d + 1e-12), elfi.Distance("euclidean", simulator))
    bounds = {name: tuple(law.ppf([1e-4, 1 - 1e-4])) for name, law in benchmark.prior.items()}
    bolfi = elfi.BOLFI(
        distance, bounds=bounds, initial_evidence=budget // 2, update_interval=10, seed=seed
    )
    posterior = bolfi.fit(n_evidence=budget, bar=False)
    if nuts:  # four chains, each of which spends half of its length on warm-up
        result = bolfi.sample(draws // 2, n_chains=4)
        return np.column_stack([result.samples[name] for name in benchmark.prior])
    rng = np.random.default_rng(seed)
    pool = benchmark.draw(500_000, rng)
    order = [list(benchmark.prior).index(name) for name in model.parameter_names]
    parts = np.array_split(pool[:, order], 50)
    log_weights = np.concatenate([posterior._unnormalized_loglikelihood(part) for part in parts])
    weights = np.exp(log_weights - log_weights.max())
    return pool[rng.choice(len(pool), draws, p=weights / weights.sum())]


if __name__ == "__main__":
    serve(infer)
