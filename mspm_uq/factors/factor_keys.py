"""The tables of a study that describe uncertain inputs: [factors] from data, and [network]."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, WrapValidator, model_validator

from mspm_uq.errors import require_known
from mspm_uq.factors.discrete_laws import named_arguments
from mspm_uq.factors.law_objects import LawObject
from mspm_uq.factors.pgmpy_networks import tables_from_pgmpy
from mspm_uq.model.component_keys import FileOptions, Names, Path, as_numbers
from mspm_uq.tables.columns import Columns, as_columns
from mspm_uq.tables.key_checks import Formula, Name, Real, Table, table_or_plain


def _label(value: Any) -> Any:
    """States are often called 1 or true, which TOML and pgmpy do not hold as text."""
    return str(value) if isinstance(value, int | float) or getattr(value, "shape", None) == () else value


Label = Annotated[Name, BeforeValidator(_label)]


class Data(FileOptions):
    """Factors that resample the rows of a table, keeping its columns together."""

    columns: list[Name] | dict[Name, str] | None = None
    """The columns to use; or each factor's name and its column. By default all."""
    values: Annotated[dict[Name, list[Real]], BeforeValidator(as_columns)] = {}
    """Each factor's column, in place of a file."""
    weight: str | None = None
    """A column that says how much each row counts. It is no factor."""

    @model_validator(mode="before")
    @classmethod
    def _choose_columns(cls, keys: Any) -> Any:
        """Of `values`, as reading does of a file."""
        if not isinstance(keys, Mapping) or not hasattr(keys.get("values"), "items"):
            return keys
        wanted = keys.get("columns")
        if isinstance(wanted, list | tuple):
            wanted = {str(name): str(name) for name in wanted}
        if not isinstance(wanted, Mapping) or not wanted:
            return keys
        weight = keys.get("weight")
        if isinstance(weight, str):
            wanted = {**wanted, weight: weight}
        given = as_columns(keys["values"])
        for column in wanted.values():
            require_known(str(column), given, "column", "columns")
        values = {factor: given[str(column)] for factor, column in wanted.items()}
        return {key: value for key, value in keys.items() if key != "columns"} | {"values": values}


class Correlation(Table):
    """A normal copula, over factors that have continuous laws of their own."""

    kind: Literal["rank", "normal"] = "rank"
    """Spearman's correlation, or that of the normal scores."""
    pairs: list[tuple[Name, Name, Real]] = []
    """Each two factors, and their correlation. Pairs that are left out have 0."""


class SciPyLaw(Table):
    """A distribution of scipy.stats. In Python, a frozen one serves."""

    scipy: Annotated[str, WrapValidator(lambda name, check: name if isinstance(name, str) else check(name))]
    """Its name there."""
    arguments: dict[str, Real] = {}
    """Its shapes, `loc` and `scale`."""


_NEW_STYLE: dict[str, Any] = {
    "StandardNormal": lambda law: ("norm", {}),
    "Normal": lambda law: ("norm", {"loc": law.mu, "scale": law.sigma}),
    "Uniform": lambda law: ("uniform", {"loc": law.a, "scale": law.b - law.a}),
    "Logistic": lambda law: ("logistic", {}),
    "Binomial": lambda law: ("binom", {"n": law.n, "p": law.p}),
}


def _thaw(factor: Any) -> Any:
    """What Python has in place of a table: a DataFrame of draws, or one of SciPy's laws."""
    if hasattr(factor, "columns") and hasattr(factor, "to_numpy"):
        return {"values": factor}
    if hasattr(factor, "icdf"):
        if type(factor).__name__ not in _NEW_STYLE:
            return {"scipy": LawObject.of(factor)}
        name, arguments = _NEW_STYLE[type(factor).__name__](factor)
        return {"scipy": name, "arguments": {key: float(value) for key, value in arguments.items()}}
    if hasattr(factor, "freeze") and factor.numargs == 0:
        factor = factor.freeze()  # Such as a histogram, or a list of values.
    if not (hasattr(factor, "dist") and hasattr(factor, "kwds")):
        return factor
    from scipy import stats

    if type(getattr(stats, str(factor.dist.name), None)).__name__ != type(factor.dist).__name__:
        return {"scipy": LawObject.of(factor)}
    return {"scipy": factor.dist.name, "arguments": named_arguments(factor)}


Law = Annotated[
    Annotated[Formula, Tag("<plain>")] | Annotated[SciPyLaw, Tag("<table>")],
    Discriminator(table_or_plain),
    BeforeValidator(_thaw),
]


class Pool(Table):
    """The weighted mixture of several experts' laws."""

    pool: list[Law] = Field(min_length=1, max_length=1000)
    """Each one's distribution, or number."""
    weights: Annotated[list[Real], BeforeValidator(as_numbers)] = []
    """How much each counts. By default all alike."""


def _kind(factor: Any) -> str:
    keys: Any = ()
    if isinstance(factor, Table):
        keys = factor.to_dict()
    elif isinstance(factor, Mapping):
        keys = factor
    if {"pool", "weights"} & set(keys):
        return "<pool>"
    if "scipy" in keys:
        return "<scipy>"
    return table_or_plain(factor)


AnyFactor = float | str | Data | Pool | SciPyLaw
Factor = Annotated[
    Annotated[Formula, Tag("<plain>")]
    | Annotated[Data, Tag("<table>")]
    | Annotated[Pool, Tag("<pool>")]
    | Annotated[SciPyLaw, Tag("<scipy>")],
    Discriminator(_kind),
    BeforeValidator(_thaw),
]
StateValue = Annotated[
    Annotated[Law, Tag("<plain>")] | Annotated[list[Real], Field(min_length=1), Tag("<table>")],
    Discriminator(lambda value: "<table>" if isinstance(value, list) else "<plain>"),
]
Edges = list[Annotated[list[Name], Field(min_length=2, max_length=2)]]


class Learning(FileOptions):
    """Plant records to learn a network from. In Python, `values` takes a DataFrame."""

    values: Columns = {}
    """Each column's cells, in place of a file."""
    columns: Names = []
    """The columns that become nodes. By default those that `edges` names, or else all."""
    edges: Edges | None = None
    """Each [parent, child]. Without them, they are learnt too."""
    required: Edges = []
    """Edges that a learnt structure must have."""
    forbidden: Edges = []
    """Edges that it must not have."""
    cuts: dict[Name, Annotated[list[Real], Field(min_length=1)]] = {}
    """For a column of numbers, the rising limits between its states."""
    normal: Names = []
    """Columns of numbers to take as normal about a line in their parents, whatever the records show."""


class Node(Table):
    """A discrete node of a Bayesian network."""

    states: list[Label] = Field(min_length=1)
    """Its states."""
    parents: Names = []
    """The nodes that it depends on."""
    table: Any
    """The probabilities of its states, or expressions; with parents, tables keyed by each one's states in
    turn.
    """


class GaussianNode(Table):
    """A node that is normal about intercept + Σ coefficient × parent. Each number may be an expression."""

    intercept: Formula = 0.0
    """Its mean when all parents are 0."""
    coefficients: dict[Name, Formula] = {}
    """Its parents, and the coefficient of each."""
    sd: Formula
    """Its standard deviation given its parents."""


class Network(Table):
    """A Bayesian network over the factors. In Python, `model=` takes a pgmpy network.

    >>> Network(gaussian={"heat": {"intercept": 570, "sd": 8}})
    """

    file: Path | None = None
    """A BIF, XMLBIF, GeNIe XDSL or Hugin NET file."""
    dialect: Literal["genie", "agrum"] | None = None
    """Whose order an XDSL file's tables are in. By default it is told from the file."""
    learn: Learning | None = None
    """Records to learn nodes from. Reading the study puts those in its place."""
    nodes: dict[Name, Node] = {}
    """Discrete nodes, which add to or replace those of the file."""
    gaussian: dict[Name, GaussianNode] = {}
    """Linear Gaussian nodes. Each is a factor."""
    values: dict[Label, dict[Label, StateValue]] = {}
    """The discrete nodes that are factors: for each state a number, expression, distribution or list."""
    evidence: dict[Label, Any] = {}
    """The observed state, or value, of nodes; or a likelihood for each state."""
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
