"""The tables of a study that describe uncertain inputs: [factors] from data, and [network]."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from mspm_uq.factors.pgmpy_networks import tables_from_pgmpy
from mspm_uq.model.component_keys import FileOptions, Names, Path
from mspm_uq.model.key_checks import Formula, Name, Real, Table, table_or_plain


def _label(value: Any) -> Any:
    """States are often called 1 or true, which TOML and pgmpy do not hold as text."""
    return str(value) if isinstance(value, int | float) else value


Label = Annotated[Name, BeforeValidator(_label)]


class Data(FileOptions):
    """Factors that resample the rows of a table, keeping its columns together."""

    columns: list[Name] | dict[Name, str] | None = None
    """The columns to use; or each factor's name and its column. By default all."""
    values: dict[
        Name, Annotated[list[Real], BeforeValidator(lambda v: v.tolist() if hasattr(v, "tolist") else v)]
    ] = {}
    """Each factor's column, in place of a file."""


Factor = Annotated[
    Annotated[Formula, Tag("<plain>")] | Annotated[Data, Tag("<table>")], Discriminator(table_or_plain)
]


class Node(Table):
    """A discrete node of a Bayesian network."""

    states: list[Label] = Field(min_length=1)
    """Its states."""
    parents: Names = []
    """The nodes that it depends on."""
    table: Any
    """The probabilities of its states; with parents, nested tables keyed by each parent's states in turn."""


class GaussianNode(Table):
    """A node that is normal about intercept + Σ coefficient × parent."""

    intercept: Real = 0.0
    """Its mean when all parents are 0."""
    coefficients: dict[Name, Real] = {}
    """Its parents, and the coefficient of each."""
    sd: Real = Field(ge=0)
    """Its standard deviation given its parents."""


class Network(Table):
    """A Bayesian network over the factors. In Python, `model=` takes a pgmpy network."""

    file: Path | None = None
    """A BIF, XMLBIF, GeNIe XDSL or Hugin NET file."""
    dialect: Literal["genie", "agrum"] | None = None
    """Whose order an XDSL file's tables are in. By default it is told from the file."""
    nodes: dict[Name, Node] = {}
    """Discrete nodes, which add to or replace those of the file."""
    gaussian: dict[Name, GaussianNode] = {}
    """Linear Gaussian nodes. Each is a factor."""
    values: dict[Label, dict[Label, Formula]] = {}
    """The discrete nodes that are factors: for each state a number, an expression or a distribution."""
    evidence: dict[Label, Any] = {}
    """The observed state, or value, of nodes."""
    what_if: Names | None = None
    """The nodes to give what-if and diagnosis tables for. By default the factors and what they depend on."""

    @model_validator(mode="before")
    @classmethod
    def _take_pgmpy(cls, keys: Any) -> Any:
        if hasattr(keys, "get_cpds"):
            return tables_from_pgmpy(keys)
        if isinstance(keys, Mapping) and hasattr(keys.get("model"), "get_cpds"):
            return tables_from_pgmpy(keys["model"]) | {k: v for k, v in keys.items() if k != "model"}
        return keys
