"""The `prior` key of a config: text such as "norm(loc=0, scale=1)". Nothing in it is executed."""

import ast
from typing import Any

import numpy as np
from scipy import stats

from lfi_torch.problem.experiments import Varying

_MULTIVARIATE = "multivariate_normal", "multivariate_t", "dirichlet"


def parse_distribution(name: str, text: Any) -> Any:
    """A frozen scipy distribution or a `Varying`; or the number or list that fixes it."""
    if not isinstance(text, str | dict):
        return text
    try:
        call = ast.parse(str(text).strip().removeprefix("lfi."), mode="eval").body
        if isinstance(call, ast.Call) and ast.unparse(call.func).lower() == "varying":
            options = {str(item.arg): _part(item.value) for item in call.keywords}
            return Varying(*map(_part, call.args), **options)
        return _distribution(call)
    except (SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f"The prior of {name} is {text!r}: {str(error).rstrip('.')}. Write, for example, "
            "uniform(low=1, high=3), lognorm(s=0.5, scale=0.4) or, in a study, "
            "Varying(lognorm(0.5), spread=halfnorm(scale=0.3), log=true)."
        ) from None


def _part(node: ast.expr) -> Any:
    """An argument of `Varying`."""
    if isinstance(node, ast.Name) and node.id in ("true", "false"):
        return node.id == "true"
    return _distribution(node) if isinstance(node, ast.Call | ast.Name) else ast.literal_eval(node)


def _distribution(call: ast.expr) -> Any:
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError("that is neither a number nor a name with arguments")
    family: Any = getattr(stats, call.func.id, None)
    univariate = isinstance(family, stats.rv_continuous | stats.rv_discrete)
    if not univariate and call.func.id not in _MULTIVARIATE:
        raise ValueError(f"scipy.stats has no distribution {call.func.id}")
    values = [_numbers(value) for value in call.args]
    options = {str(item.arg): _numbers(item.value) for item in call.keywords}
    if family is stats.uniform and len(values) == 2 and np.any(values[0] != 0):
        raise ValueError("scipy reads the second number as the width, so name them: low, high")
    if family is stats.uniform and not values and set(options) == {"low", "high"}:
        return family(options["low"], options["high"] - options["low"])
    if isinstance(family, stats.rv_continuous) and "scale" not in options:
        _refuse_a_shift_for_a_scale(family, values)
    return family(*values, **options)


def _numbers(node: ast.expr) -> Any:
    values = np.array(ast.literal_eval(node), float)
    return values if values.ndim else float(values)


def _refuse_a_shift_for_a_scale(family: Any, values: list[Any]) -> None:
    """Other tools read the last number of gamma(2, 3) or expon(2) as a scale or a rate."""
    if len(values) != family.numargs + 1 or not np.any(values[-1]):
        return
    *shapes, last = values
    if np.isfinite(family.support(*shapes)[0]).any():
        start = f"{family.name}({''.join(f'{np.asarray(v).tolist()}, ' for v in shapes)}"
        raise ValueError(
            f"that is ambiguous, since scipy reads {last} as a shift. Name it: "
            f"{start}scale={last}) or {start}loc={last})"
        )
