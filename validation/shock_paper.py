"""Lin, Li and Zio, on random shocks."""

import numpy as np
from helpers import exact, final, printed, save, simulated, table, with_error
from matplotlib.figure import Figure
from reference import STATES

from mspm_uq.report.comparison import comparison_figure as comparison

CASES = {
    "no shocks": ("weld", 5, "3.52e-3 0.9959 1.00e-4 3.05e-4 1.30e-5 2.06e-4"),
    "all shocks": ("weld_shocks", 6, "9.82e-3 0.9661 7.75e-3 7.28e-3 2.59e-3 7.00e-3"),
    "cumulative only": ("weld_cumulative", 10, "9.94e-3 0.9704 7.52e-3 7.05e-3 2.76e-3 2.70e-3"),
}
HISTORIES = 10**6


def bars(labels, heights, xlabel):
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.bar(labels, heights, color="#0072B2")
    axes.set(xlabel=xlabel, ylabel="Probability that the next shock is extreme")
    return figure


def lumped(values, last):
    return np.append(values[:last], values[last:].sum())


def reproduce(folder):
    yield "## The shock paper"
    runs, truths = {}, {}
    for case, (name, number, values) in CASES.items():
        runs[case], truths[case] = simulated(name, HISTORIES), exact(name)
        save(runs[case].plot(), folder, f"shocks_figure_{number}")
        columns = {
            "printed": [*printed(values), f"{sum(map(float, printed(values))):.4f}"],
            "simulated, 1e6": [*with_error(runs[case]), final(runs[case]).sum()],
            "exact": [*final(truths[case]), final(truths[case]).sum()],
        }
        if case == "all shocks":
            continuing = final(exact(name, {"shocks.clock": "continue"}))
            columns["exact, if the clock continues"] = [*continuing, continuing.sum()]
        yield table(f"Tables II and V: {case}, at year 80", "state", [*STATES, "sum"], columns)
    save(runs["all shocks"].plot("model"), folder, "shocks_figure_4")
    for number, shown in ((7, list(CASES)[:2]), (11, CASES)):
        save(comparison({case: runs[case]._findings for case in shown}), folder, f"shocks_figure_{number}")
    columns = {
        "printed": printed("0.9998 0.9930 0.9973"),
        "simulated": [run.summary["reliability"]["mean"] for run in runs.values()],
        "exact": [truth.summary["reliability"]["mean"] for truth in truths.values()],
        "printed variance": printed("2.00e-10 6.95e-9 2.69e-9"),
        "simulated variance": [run.summary["reliability"]["stderr"] ** 2 for run in runs.values()],
    }
    yield table("Reliability at year 80", "case", CASES, columns)
    yield from shock_counts(folder, runs["all shocks"], truths["all shocks"])
    yield from delta_and_epsilon(folder)


def shock_counts(folder, run, truth):
    means = run.dataset.sel(statistic="mean")
    shocks, extreme = means.shocks_per_history.values, means.extreme_by_count.values
    sheltered = simulated("weld_shocks", HISTORIES, {"shocks.states": STATES[1:-1]}).dataset.sel(
        statistic="mean"
    )
    columns = {
        "printed": printed("0.63 3.14 8.00 13.55 17.15 17.56 14.91 10.83 6.87 3.90 3.45"),
        "simulated": 100 * lumped(shocks, 10),
        "simulated, with no shocks in the initial state": 100
        * lumped(sheltered.shocks_per_history.values, 10),
    }
    yield table(
        "Table III: histories by number of shocks, in percent", "shocks", [*range(10), "more"], columns
    )

    cumulative = shocks + extreme - np.append(0, extreme[:-1])
    columns = {
        "printed histories": printed(
            "6345 31739 80292 135676 171526 175569 148844 108101 68579 38964 19569 8998 5798 1000000"
        ),
        "simulated histories": [
            f"{count * HISTORIES:.0f}" for count in (*lumped(cumulative, 12), cumulative.sum())
        ],
        "printed extreme failures": printed("0 367 633 812 809 743 500 332 172 90 43 19 11 4531"),
        "simulated extreme failures": [
            f"{count * HISTORIES:.0f}" for count in (*lumped(extreme, 12), extreme.sum())
        ],
    }
    yield table(
        "Table IV: by number of cumulative shocks", "cumulative shocks", [*range(12), "more", "all"], columns
    )
    yield (
        "The exact probability of failure by an extreme shock is "
        f"{truth.summary['causes']['extreme_shock']['mean']:.3e}."
    )

    reached = shocks[::-1].cumsum()[::-1]
    save(bars(range(12), extreme[:12] / reached[1:13], "Cumulative shocks so far"), folder, "shocks_figure_8")
    by_state = truth.dataset.sel(statistic="mean", state=STATES[:-1])
    save(
        bars(STATES[:-1], 15 * by_state.extreme_by_state / by_state.time_in_state, "State"),
        folder,
        "shocks_figure_9",
    )


def variance_surface(grid):
    """The paper draws the variance of its estimate beside the estimate."""
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    variance = (grid.stderr**2).transpose("epsilon", "delta")
    contours = axes.contourf(variance.delta, variance.epsilon, variance)
    figure.colorbar(contours, label="Variance of the simulated probability of rupture")
    axes.set(xlabel="δ", ylabel="ε")
    axes.ticklabel_format(axis="x", scilimits=(0, 0))
    return figure


def delta_and_epsilon(folder):
    run, truth = simulated("weld_grid", HISTORIES), exact("weld_grid")
    save(run.plot("grid"), folder, "shocks_figure_12")
    save(variance_surface(run.grid), folder, "shocks_figure_13")
    points = [(delta, epsilon) for delta in (1e-4, 1.5e-4, 2e-4) for epsilon in (0.2, 0.3, 0.4)]
    columns = {
        name: [float(values.sel(delta=delta, epsilon=epsilon)) for delta, epsilon in points]
        for name, values in (
            ("simulated, 1e6", run.grid.mean),
            ("its variance", run.grid.stderr**2),
            ("exact", truth.grid.mean),
        )
    }
    yield table(
        "Figures 12 and 13: rupture at year 80",
        "δ, ε",
        [f"{delta:g}, {epsilon:g}" for delta, epsilon in points],
        columns,
    )

    factors = {"delta": "uniform(low=1e-4, high=2e-4)", "epsilon": "uniform(low=0.2, high=0.4)"}
    indices = exact("weld_shocks", {"factors": factors, "sensitivity.samples": 1024}).summary["sensitivity"]
    grid = truth.grid.mean
    doubled = [grid.sel(epsilon=0.3).values[[0, -1]], grid.sel(delta=1e-4).values[[0, -1]]]
    columns = {
        "doubling it adds to rupture": [high - low for low, high in doubled],
        **{name: [index[name] for index in indices.values()] for name in ("S1", "ST")},
    }
    yield table("δ against ε", "parameter", ["δ, from 1e-4", "ε, from 0.2"], columns)
