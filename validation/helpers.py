"""Running the shipped studies both ways, and writing tables."""

from cases import SIMULATE, shipped

import mspm_uq as uq

COUNT = {**SIMULATE, "run.rare": False}
"""The papers count failures."""


def exact(name, changes=None):
    return uq.run(shipped(name, {"run.solver": "renewal", **(changes or {})}))


def simulated(name, histories, changes=None):
    return uq.run(shipped(name, {**COUNT, "run.histories": histories, **(changes or {})}))


def final(result):
    return result.states.mean.values[:, -1]


def with_error(result):
    """Each state at the horizon, with its standard error."""
    return [
        f"{cell(mean)} ± {error:.1e}"
        for mean, error in zip(final(result), result.states.stderr.values[:, -1], strict=True)
    ]


def cell(value):
    if isinstance(value, str):
        return value
    return f"{value:.5g}" if value == 0 or abs(value) >= 0.01 else f"{value:.3e}"


def table(title, first, labels, columns):
    rows = [[first, *columns], ["---"] * (1 + len(columns))]
    rows += [[str(label), *map(cell, cells)] for label, *cells in zip(labels, *columns.values(), strict=True)]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows)


def save(figure, folder, name):
    figure.savefig(folder / f"{name}.png", dpi=140)


def printed(values):
    """As the paper has them, digit for digit."""
    return values.split()
