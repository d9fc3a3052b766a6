import numpy as np
import pytest
import torch
from support import FromPrior, square_problem

import lfi_torch as lfi


def outputs(theta):
    return theta + 0.05 * np.sin(1e4 * theta)


def test_results_come_out_of_order_and_across_restarts(tmp_path):
    def reopened():
        return lfi.Run(square_problem(None), lfi.BOLFI(initial=20), directory=tmp_path, seed=0)

    ids, theta = reopened().ask(20)
    reopened().tell(ids[:4:-1], outputs(theta[:4:-1]))
    assert reopened().pending()[0].tolist() == [0, 1, 2, 3, 4]
    later_ids, later = reopened().ask(10)
    assert later_ids.tolist() == list(range(20, 30))
    run = reopened()
    run.tell(later_ids, outputs(later))
    run.tell(ids[:4], outputs(theta[:4]))
    run.tell(ids[4], RuntimeError("node lost"))
    posterior = reopened().posterior()
    assert np.array_equal(posterior.simulations.theta, np.vstack([theta, later]))
    assert posterior.simulations.errors == {4: "RuntimeError: node lost"}
    assert posterior.map().tolist() == pytest.approx([0.3, 0.6], abs=0.1)
    with pytest.raises(ValueError, match="took over"):
        run.ask(1)


@pytest.mark.parametrize(
    ("ids", "values", "message"),
    [
        ([1, 0], [[1, 1], [1, 1]], "id 0 was already told"),
        ([1, 1], [[1, 1], [1, 1]], "id 1 was already told"),
        ([1, 3], [[1, 1], [1, 1]], "id 3 is unknown"),
        ([1, -1], [[1, 1], [1, 1]], "ids"),
        ([1, 2], [[1, 1]], "one output for each"),
        ([1, 2], [[1, 1], [1, 1, 1]], "shape"),
    ],
)
def test_a_refused_tell_changes_nothing(ids, values, message, tmp_path):
    with lfi.Run(square_problem(None), FromPrior(), directory=tmp_path) as run:
        run.ask(3)
        run.tell([0], [[0.5, 0.5]])
        with pytest.raises(ValueError, match=message):
            run.tell(ids, values)
        assert run.pending()[0].tolist() == [1, 2]
    assert lfi.load(tmp_path).simulations.summaries.tolist() == [[0.5, 0.5]]


def test_looking_at_the_posterior_does_not_change_the_run():
    def asked(look):
        run = lfi.Run(square_problem(None), seed=0, budget=30)
        for _ in range(3):
            ids, theta = run.ask(10)
            run.tell(ids, outputs(theta))
            if look:
                run.posterior()
        assert len(run.ask(5)[0]) == 0
        return run.simulations.theta

    assert torch.equal(asked(True), asked(False))


def test_a_posterior_too_early_says_how_many_it_needs():
    with pytest.raises(ValueError, match="needs 6 successful"):
        lfi.Run(square_problem(None)).posterior()


def test_gaps_below_finished_ids_count_towards_the_budget(tmp_path):
    with lfi.Run(square_problem(None), FromPrior(), directory=tmp_path) as run:
        ids, theta = run.ask(20)
        run.tell(ids[10:], theta[10:])
    with pytest.raises(ValueError, match="already holds 20"):
        lfi.infer(square_problem(), FromPrior(), budget=12, directory=tmp_path)


def test_points_that_were_handed_out_pin_the_problem(tmp_path):
    lfi.Run(square_problem(None), directory=tmp_path).ask(3)
    with pytest.raises(ValueError, match="different run"):
        lfi.Run(square_problem(None, observed=[0, 0]), directory=tmp_path)
