"""Data as users hold it. The simulators have no noise, so each stored value is known exactly."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats
from support import FromPrior, infer

import lfi_torch as lfi
from lfi_torch.posterior.evidence import ComparedData
from lfi_torch.problem.command import read_output

PRIOR = {"a": stats.uniform(0, 10), "b": stats.uniform(0, 10)}
SEEN = {"deaths": 2.0, "cases": 8.0}


def stored(simulator, observed, summary=None, **options):
    """The stored summaries, and a and b."""
    problem = lfi.Problem(PRIOR, simulator, observed, summary, **options)
    table = infer(problem, FromPrior(), budget=3).simulations
    return table.summaries.numpy(), *table.theta.numpy().T


def field(a, b, order=("site", "time")):
    values = [[a, a + 1], [b, b + 1]]
    return xr.DataArray(values, {"site": ["x", "y"]}, ("site", "time")).transpose(*order)


@pytest.mark.parametrize("observed", [SEEN, pd.Series(SEEN)], ids=["dict", "Series"])
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_entries_are_matched_by_label(kind, observed):
    found, a, b = stored(lambda t, rng: kind({"cases": t[0], "deaths": t[1]}), observed)
    assert np.array_equal(found, np.c_[b, a])
    with pytest.raises(ValueError, match=r"lacks \['deaths'\] and has \['dead'\]"):
        stored(lambda t, rng: kind({"cases": t[0], "dead": t[1]}), observed)


def test_tables_fields_and_nested_values_are_matched_on_every_axis():
    observed = pd.DataFrame({"deaths": [1, 2], "cases": [3, 4]}, pd.to_datetime(["2020", "2021"]))
    found, a, b = stored(
        lambda t, rng: pd.DataFrame({"cases": [t[0], 0], "deaths": t[1]}), observed
    )
    assert np.array_equal(found, np.c_[b, a, b, 0 * a])
    found, a, b = stored(lambda t, rng: field(*t, ("time", "site"))[:, ::-1], field(1, 2))
    assert np.array_equal(found, np.c_[a, a + 1, b, b + 1])
    found, a, b = stored(
        lambda t, rng: {"peak": t[0], "path": [t[1], 0]}, {"path": [1, 2], "peak": 3}
    )
    assert np.array_equal(found, np.c_[b, 0 * b, a])
    with pytest.raises(ValueError, match=r"\['path'\] has shape \(1,\)"):
        stored(lambda t, rng: {"peak": t, "path": [t[1]]}, {"path": [1, 2], "peak": 3})


def test_counts_whose_order_changes_between_calls():
    def counts(values):
        return pd.Series(values).value_counts()

    found, a, b = stored(
        lambda t, rng: counts([0] * int(t[0] + 1) + [1] * int(t[1] + 1)), counts([1, 1, 0])
    )
    assert np.array_equal(found, np.floor(np.c_[b, a] + 1))


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_blocks_old_simulations_and_told_results_are_matched(kind):
    def table(theta, rng=None):
        return kind({"cases": theta[:, 0], "deaths": theta[:, 1]})

    found, a, b = stored(lfi.simulators.Batched(table), SEEN)
    assert np.array_equal(found, np.c_[b, a])
    old, problem = np.c_[a, b], lfi.Problem(PRIOR, None, pd.Series(SEEN))
    run = lfi.Run(problem, FromPrior(), seed=0, simulations=lfi.Simulations(old, table(old)))
    ids, theta = run.ask(2)
    run.tell(ids, table(theta))
    assert torch.equal(run.simulations.summaries, run.simulations.theta.flip(1))


def test_independent_draws_in_a_table():
    problem = lfi.Problem(PRIOR, None, [SEEN, {"cases": 7, "deaths": 1}], iid=True)
    assert problem.observed_summaries.tolist() == [[2, 8], [1, 7]]
    observed = pd.DataFrame({"deaths": [2, np.nan, 1], "cases": [8, np.nan, 7]})
    found, a, b = stored(
        lambda t, rng: {"cases": t[0], "deaths": t[1]}, observed, iid=True, skip_missing=True
    )
    assert np.array_equal(found, np.c_[b, a])


@pytest.mark.parametrize(
    "summary",
    [lambda d: d.mean(), lambda d: [d["deaths"].mean(), d["cases"].mean()], lambda d: d[0, :]],
    ids=["by column", "by name", "written for an array"],
)
def test_a_summary_sees_the_users_own_table(summary):
    observed = pd.DataFrame({"deaths": [2, 2], "cases": [8, 8]})
    found, a, b = stored(
        lambda t, rng: pd.DataFrame({"cases": [t[0]] * 2, "deaths": t[1]}), observed, summary
    )
    assert np.array_equal(found, np.c_[b, a])


def test_a_summary_of_shifted_slices_is_not_realigned():
    def lagged(d):
        return (d[1:] * d[:-1]).mean()

    found, a, b = stored(lambda t, rng: pd.Series([t[0], t[1], 1]), pd.Series([1, 2, 3]), lagged)
    assert found[:, 0] == pytest.approx((a * b + b) / 2)


def test_a_summary_sees_dimensions_masks_and_labelled_gaps():
    found, a, b = stored(lambda t, rng: field(*t), field(1, 2), lambda d: d.mean("time"))
    assert found == pytest.approx(np.c_[a, b] + 0.5)
    found, a, _ = stored(lambda t, rng: np.ma.masked_array(t, [0, 1]), [1, 2], lambda d: d.mean())
    assert np.array_equal(found[:, 0], a)
    observed = pd.Series({"deaths": np.nan, "cases": 8})
    found, a, _ = stored(
        lambda t, rng: pd.Series({"cases": t[0], "deaths": t[1]}),
        observed,
        lambda d: d.mean(),
        skip_missing=True,
    )
    assert np.array_equal(found[:, 0], a)


def test_error_bars_and_new_data_are_matched_too():
    noise = lfi.noise.Normal(pd.Series({"cases": 0.3, "deaths": 0.1}))
    problem = lfi.Problem(PRIOR, lambda t, rng: {"cases": t[0], "deaths": t[1]}, SEEN, noise=noise)
    first = infer(problem, budget=16)
    for posterior, means in [
        (first, [8, 2]),
        (first.condition({"cases": 7.8, "deaths": 2.1}), [7.8, 2.1]),
    ]:
        assert posterior.reference_draws.mean(0).tolist() == pytest.approx(means, abs=0.03)
        assert posterior.reference_draws.std(0).tolist() == pytest.approx([0.3, 0.1], rel=0.07)
    summarised = lfi.Problem(PRIOR, problem.simulator, SEEN, lambda d: d["cases"], noise=noise)
    seen = infer(summarised, FromPrior(batch_size=200), budget=200)._compared
    assert float((seen.summaries[:, 0] - seen.theta[:, 0]).std()) == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize(
    ("simulator", "observed", "summary"),
    [
        (lambda t: pd.Series(t, ["cases", "deaths"]), pd.DataFrame([SEEN]), None),
        (lambda t: pd.Series(t, ["cases", "deaths"]), pd.Series(SEEN).to_frame("n"), None),
        (lambda t: pd.DataFrame([t], columns=["cases", "deaths"]), pd.Series(SEEN), None),
        (lambda t: pd.Series(t, [1, 2]), pd.Series({"2": 2, "1": 8}), None),
        (lambda t: namedtuple("Output", "cases deaths")(*t), SEEN, None),
        (lambda t: read_output("cases deaths\n{!r} {!r}".format(*t.tolist())), SEEN, None),
        (lambda t: {"cases": t[0], "deaths": t[1]}, SEEN, lambda d: list(d.values())),
        (
            lambda t: pd.DataFrame([t], columns=["cases", "deaths"]),
            pd.DataFrame([SEEN]),
            lambda d: d[0, :],
        ),
    ],
)
def test_other_holders_of_the_same_labels_are_matched(simulator, observed, summary):
    found, a, b = stored(lambda t, rng: simulator(t), observed, summary)
    assert np.array_equal(found, np.c_[b, a])


def test_numbers_as_labels_go_by_position_only_if_they_may_be_times():
    with pytest.warns(RuntimeWarning, match="align="):
        found, a, b = stored(lambda t, rng: pd.Series(t, [7, 14]), pd.Series([0, 0], [1, 7]))
    assert np.array_equal(found, np.c_[a, b])
    with pytest.raises(ValueError, match=r"lacks \[9\] and has \[14\]"):
        stored(lambda t, rng: pd.Series(t, [7, 14]), pd.Series([0, 0], [9, 7]))


@pytest.mark.parametrize("source", ["object", "directory", "file", "table"])
def test_an_earlier_run_keeps_its_labels_and_fixed_values(source, tmp_path):
    def problem(observed, k=4):
        return lfi.Problem(
            PRIOR | {"k": k}, lambda t, rng: {"cases": [t[0], 1], "deaths": [t[1], 2]}, observed
        )

    first = problem({"cases": [8, 0], "deaths": [2, 0]})
    run = infer(first, lfi.RejectionABC(), budget=200, directory=tmp_path / "directory")
    run.save(tmp_path / "file")
    run.simulations.to_csv(tmp_path / "table")
    old = run.simulations if source == "object" else tmp_path / source
    table = pd.DataFrame({"deaths": [2, 0], "cases": [8, 0]})
    again = infer(problem(table), FromPrior(), budget=0, simulations=old).simulations
    assert torch.equal(again.summaries, run.simulations.summaries[:, [2, 0, 3, 1]])
    with pytest.raises(ValueError, match="k = 4, but the prior fixes it at 1"):
        infer(problem(table, k=1), FromPrior(), budget=0, simulations=old)
    swapped = problem({"deaths": [8, 0], "cases": [2, 0]})
    with pytest.raises(ValueError, match="other labels, or have them in another order"):
        infer(swapped, lfi.RejectionABC(), budget=200, directory=tmp_path / "directory")
    assert ComparedData.of(first).difference(ComparedData.of(swapped))


SDS = {"cases": 0.1, "deaths": 0.5}
VARIANCES = pd.DataFrame(np.diag([0.01, 0.25]), list(SDS), list(SDS))


@pytest.mark.parametrize(
    ("observed", "noise", "expected"),
    [
        (pd.DataFrame([SEEN] * 2), lfi.noise.Normal(pd.Series(SDS)), [0.5, 0.1, 0.5, 0.1]),
        (pd.DataFrame([SEEN] * 2).T, lfi.noise.Normal(pd.Series(SDS)), [0.5, 0.5, 0.1, 0.1]),
        (pd.DataFrame([SEEN] * 2), lfi.noise.Normal(SDS), [0.5, 0.1, 0.5, 0.1]),
        ({"deaths": [1, 2], "cases": 3}, lfi.noise.Normal(SDS), [0.5, 0.5, 0.1]),
        (field(1, 2), lfi.noise.Normal(xr.DataArray([3, 1], {"site": ["y", "x"]})), [1, 1, 3, 3]),
        (SEEN, lfi.noise.Normal(covariance=VARIANCES), [0.5, 0.1]),
        (SEEN, lfi.noise.Normal(1e-9, discrepancy=VARIANCES), [0.5, 0.1]),
    ],
)
def test_the_sizes_of_the_noise_are_matched_by_label(observed, noise, expected):
    noise, zeros = (
        lfi.Problem(PRIOR, None, observed, noise=noise).noise,
        torch.zeros(1, len(expected)),
    )
    one_sd = zeros.double() + stats.norm.cdf(1)
    assert noise.sample(one_sd, zeros.double(), zeros[:, :2])[0].tolist() == pytest.approx(expected)


def test_conditioning_in_another_order_keeps_each_value_its_own_noise():
    problem = lfi.Problem(
        PRIOR, None, {"cases": 1, "deaths": 1}, noise=lfi.noise.Normal([0.1, 0.5])
    )
    theta = problem.prior.sample(20, seed=0)
    posterior = infer(problem, budget=0, simulations=lfi.Simulations(theta, theta))
    draws = posterior.condition(SEEN).sample(2000, seed=0)
    assert [*draws.mean(0), *draws.std(0)] == pytest.approx([8, 2, 0.1, 0.5], rel=0.08)


@pytest.mark.parametrize("labelled", ["observed", "outputs"])
def test_a_summary_reads_both_sides_alike_if_only_one_has_labels(labelled):
    def held(values, side):
        return pd.Series(values, [1, 2, 3]) if side == labelled else np.array(values)

    problem = lfi.Problem(PRIOR, None, held([1.0, 4, 9], "observed"), lambda d: [d[1], d.std()])
    same_data = problem.summariser(held([1.0, 4, 9], "outputs"))
    assert np.array_equal(same_data, problem.observed_summaries)


def test_a_run_whose_summary_saw_bare_arrays_resumes_with_them(tmp_path):
    def run(kind, budget):
        problem = lfi.Problem(PRIOR, lambda t, rng: kind(t), kind([2.0, 8.0]), lambda d: d.std())
        return infer(problem, FromPrior(), budget=budget, directory=tmp_path).simulations

    run(np.array, 3)
    table = run(pd.Series, 6)
    assert torch.allclose(table.summaries[:, 0], table.theta.std(1, correction=0))
