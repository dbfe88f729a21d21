"""Exact values for the weld, from an independent solver, and published values of outside cases."""

STATES = ["initial", "micro_crack", "radial", "circumferential", "leak", "rupture"]

# By case and year: the six states, and then rupture by an extreme shock.
WELD = {
    "no_shocks": {
        10: [0.00793217, 0.988058, 0.00224073, 0.000741588, 0.000934909, 9.24202e-05, 0.0],
        40: [0.00366747, 0.995363, 0.000216375, 0.000530583, 2.62523e-05, 0.000196645, 0.0],
        80: [0.0035919, 0.995832, 7.85313e-05, 0.000274691, 1.24362e-05, 0.00021002, 0.0],
    },
    "shocks": {
        10: [0.0159414, 0.978697, 0.00318045, 0.000883665, 0.00115941, 0.00013843, 4.15569e-05],
        40: [0.00754099, 0.98292, 0.00380387, 0.00277225, 0.00118796, 0.00177532, 0.00106848],
        80: [0.0112302, 0.966129, 0.00734889, 0.00638552, 0.0023019, 0.00660426, 0.00450122],
    },
    "cumulative_only": {
        10: [0.0159429, 0.978736, 0.00318066, 0.000883717, 0.00115946, 9.68753e-05, 0.0],
        40: [0.00755157, 0.983961, 0.00381212, 0.00277718, 0.00119045, 0.000707389, 0.0],
        80: [0.0113029, 0.970428, 0.00740894, 0.00642885, 0.00232045, 0.00211079, 0.0],
    },
    "shocks_clock_continue": {
        10: [0.00736439, 0.988448, 0.00226105, 0.000781482, 0.000998302, 0.00014642, 4.49316e-05],
        40: [0.00360831, 0.994195, 0.000189667, 0.000580981, 3.63645e-05, 0.0013897, 0.00116857],
        80: [0.00351399, 0.990805, 7.69303e-05, 0.00031608, 1.97156e-05, 0.00526865, 0.00502685],
    },
}
WELD_STUDIES = {
    "no_shocks": ("weld", {}),
    "shocks": ("weld_shocks", {}),
    "cumulative_only": ("weld_cumulative", {}),
    "shocks_clock_continue": ("weld_shocks", {"shocks.clock": "continue"}),
}

# At year 80, by the temperature's sd: the initial state's mean and band, and the mean of rupture.
TEMPERATURE = {
    1: (0.00349786, (0.00321113, 0.00380459), 0.000210063),
    8: (0.00372397, (0.00181199, 0.00697229), 0.000209957),
}

# Rupture at year 80, by delta and epsilon.
GRID = {
    0.0001: {0.2: 0.00614389, 0.3: 0.00660426, 0.4: 0.00720839},
    0.00015: {0.2: 0.00841795, 0.3: 0.00883698, 0.4: 0.00938584},
    0.0002: {0.2: 0.0106823, 0.3: 0.0110604, 0.4: 0.0115546},
}
SOBOL = {"delta": (0.9546, 0.9548), "epsilon": (0.0452, 0.0454)}

# The heart-transplant model of the msm manual: rates, and the states at t = 10.
MSM_RATES = {
    "12": 0.12787,
    "14": 0.04250,
    "21": 0.22512,
    "23": 0.34261,
    "24": 0.04021,
    "32": 0.13062,
    "34": 0.30648,
}
MSM = [0.309407, 0.097500, 0.087873, 0.505221]

# The Quantitative Verification Benchmark Set.
TANDEM_CUSTOMERS, TANDEM_FULL, PHILOSOPHERS = 3.576667592, 0.3352605619, 0.09123940783

# Kucherenko, Tarantola and Annoni (2012): Shapley effects, from its closed form.
KUCHERENKO = [0.125, 0.2969, 0.5781]
