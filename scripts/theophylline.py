"""Fit a population model to the theophylline levels of twelve subjects.

docs/theophylline.md builds this problem step by step, and credits the data.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lfi_torch as lfi

TABLE = pd.read_csv(Path(__file__).parent.parent / "docs" / "theophylline.csv")
HOURS = np.unique(TABLE["Time"])


def concentration(absorption, clearance, volume, Dose, rng, **errors):
    elimination = clearance / volume
    curve = np.exp(-elimination * HOURS) - np.exp(-absorption * HOURS)
    return {
        "conc": pd.Series(Dose / volume * absorption / (absorption - elimination) * curve, HOURS)
    }


def population(median, spread):
    return lfi.Varying(stats.lognorm(0.5, scale=median), spread=stats.halfnorm(0, spread), log=True)


if __name__ == "__main__":
    prior = {
        "absorption": population(1.5, 0.7),
        "clearance": population(0.05, 0.4),
        "volume": population(0.5, 0.4),
        "sd": stats.lognorm(0.7, scale=0.5),
        "relative": stats.lognorm(0.7, scale=0.1),
    }
    subjects = lfi.Experiment.from_table(
        TABLE, by="Subject", index="Time", inputs=["Dose"], outputs=["conc"]
    )
    noise = lfi.noise.Normal("sd", relative="relative")
    problem = lfi.Problem(prior, lfi.simulators.Named(concentration), subjects, noise=noise)
    posterior = lfi.infer(problem, budget=100, seed=0)
    print(posterior.summary())
    Path("output").mkdir(exist_ok=True)
    posterior.plot().savefig("output/theophylline.png", dpi=70)
    print("Saved output/theophylline.png")
