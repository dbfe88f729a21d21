"""What the methods share: the inputs that they rank, and solving a design for the chosen output."""

from __future__ import annotations

import itertools

import numpy as np

from mspm_uq import errors
from mspm_uq.analysis.findings import Findings
from mspm_uq.analysis.outer.sample import sample_noise
from mspm_uq.analysis.runner import Runner
from mspm_uq.errors import RunError, listing
from mspm_uq.factors.graph import merge_overlapping
from mspm_uq.factors.inputs import Group
from mspm_uq.factors.sampling import Purpose, streams
from mspm_uq.factors.sources import Rows
from mspm_uq.model.expression import Array, symbol
from mspm_uq.study.problem import Problem
from mspm_uq.study.study_keys import Sensitivity

_MOST_TIMES = 21
_LARGE_NOISE = 0.05
_FEW_SAMPLES = 60


def ranked_inputs(problem: Problem, settings: Sensitivity) -> dict[str, Group]:
    """By name. Except for Shapley effects, factors that depend on each other are ranked as one."""
    linked, factors = problem.inputs.groups(), problem.inputs.factors
    named = {name: frozenset(map(symbol, members)) for name, members in settings.groups.items()}
    units = (
        [(name,) for name in factors] if settings.method == "shapley" else [group.factors for group in linked]
    )
    ranked = {}
    for members in sorted(
        merge_overlapping([*units, *named.values()]), key=lambda members: min(map(factors.index, members))
    ):
        ordered = tuple(name for name in factors if name in members)
        name = next((name for name, listed in named.items() if listed == members), "+".join(ordered))
        ranked[name] = Group(
            ordered,
            tuple(column for group in linked if members & set(group.factors) for column in group.columns),
        )
    return ranked


def salib_problem(problem: Problem, ranked: dict[str, Group]) -> dict[str, object]:
    """The unit cube. SALib ignores a lone group, so an idle column in a group of its own comes last."""
    groups = ["idle"] * (problem.inputs.dimensions + (len(ranked) == 1))
    for index, group in enumerate(ranked.values()):
        for column in group.columns:
            groups[column] = f"group {index}"
    # Columns behind no factor, such as those of evidence's other causes, change nothing in any group.
    groups = [
        "group 0" if group == "idle" and column < problem.inputs.dimensions else group
        for column, group in enumerate(groups)
    ]
    return {
        "num_vars": len(groups),
        "names": [f"u{i}" for i in range(len(groups))],
        "groups": groups,
        "bounds": [[0.0, 1.0]] * len(groups),
    }


def salib_order(definition: dict[str, object], count: int) -> list[int]:
    """Where each ranked input stands among SALib's groups, which go by first appearance."""
    groups = list(dict.fromkeys(definition["groups"]))  # type: ignore[call-overload]
    return [groups.index(f"group {index}") for index in range(count)]


def index_times(problem: Problem) -> Array:
    """The output times at which indices are given, by position. A total has only the last."""
    assert problem.study.sensitivity
    if not problem.outputs.is_curve(problem.study.sensitivity.output):
        return np.array([-1])
    return np.unique(np.round(np.linspace(0, len(problem.times) - 1, _MOST_TIMES)).astype(int))


def solve_design(findings: Findings, runner: Runner, settings: Sensitivity, rows: Rows) -> Array:
    """The output (base samples, rows of each, times); NaN at times when it is constant or has no logarithm.

    The rows of one base sample share a random stream. So an idle input changes nothing at all, while
    the noise still averages out over base samples.
    """
    problem, each = runner.problem, rows.count // settings.samples
    columns = problem.output_columns(runner.layout, settings.output)[index_times(problem)]
    keys = np.repeat(streams(problem.run.seed, Purpose.DESIGN_HISTORIES, settings.samples), each)
    solution = runner.solve("Sensitivity", rows, keys, problem.run.histories, columns)
    output, final = solution.value, solution.value[:, -1]
    noise = sample_noise(
        final, solution.spread[:, -1], problem.run.histories if runner.solver.simulates else None
    )
    findings.facts["sensitivity"]["variance"] = float(final.var())
    if settings.log:
        if not (final > 0).all():
            mend = "raise run.histories, or " * runner.solver.simulates + "set it to false"
            row = int(np.argmin(final > 0))
            raise RunError(
                f"sensitivity.log: {settings.output} is {final[row]:g} at the horizon{rows.where(row)}, "
                f"and has no logarithm; {mend}"
            )
        output, noise = np.log10(np.where(output > 0, output, np.nan)), noise / (final * np.log(10)) ** 2
    output = np.where(np.ptp(output, axis=0) > 1e-13 * np.abs(output).max(0), output, np.nan)

    share = None
    if np.isnan(output[0, -1]):
        findings.warn(
            f"{settings.output} is the same in every sample at the horizon, so its indices are undefined."
        )
    elif runner.solver.simulates:
        share = min(float(noise.mean() / output[:, -1].var()), 1.0) if problem.run.histories > 1 else 1.0
        if share > _LARGE_NOISE:
            findings.warn(
                f"Simulation noise is {errors.share(share)} of the variance of {settings.output}, and "
                "distorts the indices by about "
                f"as much. It takes {_histories_needed(share, 5 * problem.run.histories, settings.samples)} "
                "histories a sample to bring that to 2%."
            )
    elif noise.mean() > _LARGE_NOISE * output[:, -1].var():
        findings.warn(
            f"{settings.output} varies little more than the solver's error, which may distort the indices."
        )
    findings.facts["sensitivity"]["noise_share"] = share
    if settings.method != "chaos":
        _warn_if_few_rows_vary(findings, settings, output[:, -1].reshape(settings.samples, each))
    return output.reshape(settings.samples, each, -1)


def _warn_if_few_rows_vary(findings: Findings, settings: Sensitivity, final: Array) -> None:
    """The indices' intervals rest on the spread over base samples, which a heavy tail understates."""
    if np.isnan(final).any():
        return
    deviations = (final - final.mean()) / np.ptp(final)
    parts = (np.abs(deviations) ** (1 if settings.method == "morris" else 2)).sum(1)
    if (carrying := parts.sum() ** 2 / (parts**2).sum()) < min(_FEW_SAMPLES, settings.samples / 3):
        findings.warn(
            f"In effect {carrying:.0f} of the {settings.samples:,} base samples carry the variation of "
            f"{settings.output}, so the indices may be off by more than their intervals. Raise "
            "sensitivity.samples"
            + ("." if settings.log or not (final > 0).all() else ", or set sensitivity.log = true.")
        )


def warn_if_unranked(findings: Findings, name: str) -> None:
    """Where neighbours in the ranking have overlapping intervals that are not both narrow."""
    values, margins = findings[name][:, -1], findings[f"{name}_conf"][:, -1]
    order, labels = np.argsort(-values), findings.labels["input"]
    scale = values.max() if name == "mu_star" else 1.0
    close = [
        labels[index]
        for pair in itertools.pairwise(order)
        if (reach := margins[list(pair)].sum()) > max(values[pair[0]] - values[pair[1]], 0.03 * scale)
        and reach > 0
        for index in pair
    ]
    if close:
        findings.warn(
            f"The intervals are too wide to rank {listing(dict.fromkeys(close))}. Raise sensitivity.samples."
        )


def settling_sizes(samples: int) -> list[int]:
    return [size for size in (2**power for power in range(4, 30)) if size < samples][-7:] + [samples]


def _histories_needed(share: float, histories: int, rows: int) -> str:
    """For noise to be a tenth of the variance. Near a share of 1, the true spread is only bounded."""
    unseen = 2 * np.sqrt(2 / rows)
    needed = 9 * histories * share / max(1 - share, min(unseen, 0.5))
    return f"{'at least' if 1 - share < unseen else 'about'} {int(float(f'{needed:.2g}')):,}"
