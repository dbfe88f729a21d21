"""Li, Zio and Lin (2012); and the Bayesian-network paper, which runs the same case at 1e6 histories."""

import numpy as np
from cases import shipped
from helpers import exact, final, printed, save, simulated, table, with_error
from matplotlib.figure import Figure
from reference import STATES

import mspm_uq as uq

ENRICHMENT = {
    1: "0.0033 0.9963 6.38e-5 1.94e-4 8.93e-6 1.38e-4",
    0.5: "0.0034 0.9961 6.97e-5 2.33e-4 1.06e-5 1.73e-4",
    0.1: "0.0036 0.9959 7.66e-5 2.78e-4 1.24e-5 2.12e-4",
}
FACTORS = {
    "temperature": (
        "truncnorm(mean=598.15, sd=1, low=573.15, high=623.15)",
        573.15,
        "0.012 0.9873 9.15e-5 2.96e-4 1.55e-5 2.14e-4",
        "3.82e-4 3.87e-4 4.10e-5 3.94e-5 1.92e-5 2.21e-5",
    ),
    "stress": (
        "truncnorm(mean=460, sd=1, low=385, high=535)",
        385,
        "0.011 0.9887 8.35e-5 3.04e-4 1.35e-5 2.15e-4",
        "3.96e-4 3.93e-4 4.16e-5 4.45e-5 2.01e-5 2.65e-5",
    ),
}


def batch_deviation(result):
    """Of one of 20 batches, averaged over the 80 years."""
    return result.states.stderr.values[:, 1:].mean(1) * np.sqrt(20)


def scale_surface():
    temperature, stress = np.meshgrid(np.linspace(573.15, 623.15, 60), np.linspace(385, 535, 60))
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    scale = 9.2e7 * stress**-7 * np.exp(129 / (8.314e-3 * temperature))
    figure.colorbar(axes.pcolormesh(temperature, stress, scale, norm="log"), label="Weibull scale τ (year)")
    axes.set(xlabel="Temperature (K)", ylabel="Stress (MPa)")
    return figure


def reproduce(folder):
    yield "## The Petri-net paper, and the Bayesian-network paper"
    truth, large, small = exact("weld"), simulated("weld_net", 1e7), simulated("weld_net", 1e6)
    save(truth.plot("model"), folder, "petri_figure_3")
    for name, number in (("model", 4), ("convergence", 5), ("states", 6)):
        save(large.plot(name), folder, f"petri_figure_{number}")
    columns = {
        "printed": printed("0.0036 0.9958 7.78e-5 2.72e-4 1.18e-5 2.11e-4"),
        "simulated, 1e7": with_error(large),
        "printed in Table 1": printed("0.0036 0.9958 7.78e-5 2.72e-4 1.18e-5 2.07e-4"),
        "simulated, 1e6": with_error(small),
        "exact": final(truth),
    }
    yield table("Table II, and the other paper's Table 1: year 80", "state", STATES, columns)

    columns = {}
    for number, (step, values) in enumerate(ENRICHMENT.items(), 7):
        result = uq.run(shipped("weld", {"run.solver": "enrichment", "run.step": step}))
        save(result.plot(), folder, f"petri_figure_{number}")
        columns |= {f"printed, step {step}": printed(values), f"ours, step {step}": final(result)}
    yield table("The same tables: enrichment", "state", STATES, columns)

    variance = final(truth) * (1 - final(truth))
    columns = {"printed in both": printed("6.749e-9 7.76e-9 1.06e-10 3.52e-10 3.7e-11 3.37e-10")}
    for label, result, batch in (("1e7", large, 5e5), ("1e6", small, 5e4)):
        columns |= {
            f"simulated, {label}": result.dataset.batch_states.var("batch", ddof=1).values,
            f"exact, {label}": variance / batch,
        }
    yield table("Equation 27: variance of 20 batches at year 80", "state", STATES, columns)

    save(scale_surface(), folder, "petri_figure_10_and_network_figure_5")
    deviations = {
        "printed, no factor": printed("1.15e-4 1.32e-4 2.42e-5 2.72e-5 1.09e-5 1.70e-5"),
        "ours": batch_deviation(large),
    }
    for number, (factor, (distribution, low, means, spreads)) in enumerate(FACTORS.items()):
        name, changes = f"weld_{factor}", {f"factors.{factor}": distribution}
        redrawn, fewer = (
            simulated(name, histories, {**changes, "run.redraw": "transition", "run.samples": 1})
            for histories in (1e7, 1e6)
        )
        save(redrawn.plot(), folder, f"petri_figure_{11 + number}")
        save(fewer.plot(), folder, f"network_figure_{6 + number}")
        columns = {
            "printed": printed(means),
            "simulated, 1e7, redrawn": with_error(redrawn),
            "exact, held": final(exact(name, changes)),
            f"exact, fixed at {low}": final(
                exact(name, {f"factors.{factor}": False, f"parameters.{factor}": low})
            ),
        }
        yield table(f"Table III: uncertain {factor}, sd 1, at year 80", "state", STATES, columns)
        deviations |= {f"printed, {factor}": printed(spreads), f"ours, {factor}": batch_deviation(redrawn)}
    yield table(
        "Table IV: standard deviation of a batch, averaged over 80 years", "state", STATES, deviations
    )

    hazard = "{} * P_D / a_M / (1 - P_D * (1 - a_D / (sojourn * a_M))) if sojourn > a_D / a_M else 0"
    forms = {"(a/u)², as in equation 18": "(a_D / sojourn)**2", "a/u², as in equation 21": "a_D / sojourn**2"}
    ruptures = [
        final(exact("weld", {"transitions.radial.rate": hazard.format(form)}))[-1] for form in forms.values()
    ]
    yield table("Equations 18 and 21", "radial hazard with", forms, {"exact rupture at year 80": ruptures})
