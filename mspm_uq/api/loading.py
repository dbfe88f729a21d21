"""A study, from a file or built in Python."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mspm_uq.core.problem import Problem
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.errors import StudyError, StudyWarning, require_known
from mspm_uq.expressions.expression import symbol
from mspm_uq.expressions.parser import parse, parse_call
from mspm_uq.factors.factor_keys import Network
from mspm_uq.formats.folder import write_atomically
from mspm_uq.formats.study_file import load_study, revise
from mspm_uq.model.convert import as_net, costs_of_net
from mspm_uq.study.posing import pose


class Study(StudyTables):
    """A component, what is uncertain about it, and what to compute.

    Its keywords are the tables of a study file: `model` or `net`, `transitions` and `run`; and any of
    `title`, `parameters`, `factors`, `correlation`, `network`, `curves`, `shocks`, `damage`, `modes`,
    `inspections`, `history`, `records`, `fleet`, `notes`, `costs`, `grid`, `imprecise`, `policy` and
    `sensitivity`. Each takes a dict, or the class of its name.

    >>> Study(
    ...     factors={"life": "lognormal(median=10, error_factor=2)"},
    ...     model={"states": ["up", "down"], "failed": ["down"]},
    ...     transitions={"fail": {"from": "up", "to": "down", "time": "weibull(shape=2, scale=life)"}},
    ...     run={"horizon": 20},
    ... )
    """

    def __init__(self, /, **tables: Any) -> None:
        super().__init__(**tables)
        # A program may yet complete the study with `replace`, so these are errors only when it is used.
        for problem in self._early_problems():
            warnings.warn(str(problem), StudyWarning, stacklevel=2)

    def _early_problems(self) -> Iterator[StudyError]:
        for name, transition in self.transitions.items():
            targets = [transition.to] if isinstance(transition.to, str) else list(transition.to or ())
            try:
                for key, state in (("from", transition.from_), *(("to", target) for target in targets)):
                    if self.model and state is not None:
                        require_known(state, self.model.states, "state", f"transitions.{name}.{key}")
                for key, read in (
                    ("rate", parse),
                    ("acceleration", parse),
                    ("pace", parse),
                    ("time", parse_call),
                ):
                    text = getattr(transition, key)
                    # The curves that it calls are not at hand yet.
                    if isinstance(text, str) and not any(
                        f"{symbol(curve)}(" in text for curve in self.curves
                    ):
                        read(text, f"transitions.{name}.{key}")
            except StudyError as problem:
                yield problem

    def function(
        self, inputs: Sequence[str], output: str = "failure", times: Any = None, *, threads: int | None = None
    ) -> Callable[[Any], Any]:
        """The study as a function of some factors or parameters, for SALib, emcee or scipy to drive.

        It takes a matrix with a column for each of `inputs`, or a DataFrame, and gives `output` at the
        horizon for each row; or at each of `times`, which are among the output times. `output` is anything
        that can be ranked, or "log_likelihood". Factors that are left out are averaged over one fixed sample,
        and simulations use common random numbers.

        >>> study.function(["heat", "grit"])([[560, 1.0], [580, 1.0]])
        """
        from mspm_uq.api.function import PortableFunction
        from mspm_uq.execution.executor import Executor
        from mspm_uq.execution.threads import Threads
        from mspm_uq.study.function import StudyFunction

        problem = self._posed({})
        executor = Executor(Threads(threads))
        function = StudyFunction(problem, executor, inputs, output, times)
        for caution in problem.cautions:
            warnings.warn(caution, StudyWarning, stacklevel=2)
        return PortableFunction(function, executor)

    def replace(self, changes: Mapping[str, Any]) -> Study:
        """A checked copy with some keys changed, as by `--set`. `changes` maps dotted keys to values.

        >>> study.replace({"run.horizon": 40})
        """
        return _adopt(self._posed(changes).study)

    def _posed(self, changes: Mapping[str, Any]) -> Problem:
        return revise(self.to_dict(), changes, dict(self._origins), list(self._cautions), self._files, Path())

    def to_net(self) -> Study:
        """The same study with its state model, shocks included, written as a Petri net.

        >>> study.to_net().net.places
        """
        study = self.replace({})
        if study.model is None:
            return study
        for table in (
            table for table in ("history", "records", "damage", "modes", "fleet") if getattr(study, table)
        ):
            raise StudyError(f"a net has no [{table}]; remove it first", table, study._origins.get("", ""))
        for name, inspection in study.inspections.items():
            stays = any(find.to is None for find in inspection.finds.values())
            if stays or inspection.counted_from or inspection.when is not None:
                raise StudyError(
                    "a net has no `when`, `counted_from`, or find without `to`; remove it first",
                    f"inspections.{name}",
                )
        keys = {
            key: value
            for key, value in study.to_dict().items()
            if key not in ("model", "shocks", "inspections")
        }
        names = pose(study).inputs.scope.all_names
        keys |= as_net(
            study.model, study.transitions, study.shocks, study.inspections, names, study.run.horizon
        )
        if study.costs:
            keys["costs"] = costs_of_net(keys["costs"], study.inspections)
        return _adopt(revise(keys, {}, {}, list(study._cautions), study._files, Path()).study)

    def write_pnml(self, path: str | os.PathLike[str]) -> None:
        """Write the net, with its parameters, to a new file that `[net] file = ...` reads back.

        >>> study.write_pnml("component.pnml")
        """
        from mspm_uq.formats.nets.write import pnml_bytes

        _write_new(path, pnml_bytes(pose(self.to_net())))

    def to_pgmpy(self) -> Any:
        """Its Bayesian network, without the evidence: the discrete nodes, or else the Gaussian ones.

        >>> study.replace({"network": network}).to_pgmpy()
        """
        from mspm_uq.formats.networks.write import to_pgmpy

        return to_pgmpy(self._network())

    def write_bif(self, path: str | os.PathLike[str]) -> None:
        """Write the discrete nodes of its Bayesian network to a new file.

        >>> study.replace({"network": network}).write_bif("plant.bif")
        """
        from mspm_uq.formats.networks.write import bif_bytes

        _write_new(path, bif_bytes(self._network()))

    def _network(self) -> Network:
        network = self.replace({}).network
        if not network:
            raise StudyError("the study has no Bayesian network", "network", self._origins.get("", ""))
        return network

    def plot(self) -> Any:
        """The state diagram or the net, as a matplotlib figure.

        >>> study.plot().savefig("model.png")
        """
        from mspm_uq.display.canvas import drawn
        from mspm_uq.display.diagrams import model

        return drawn(lambda: model(self.replace({}).to_dict()))

    def _repr_html_(self) -> str:
        from mspm_uq.display.canvas import PAGE_DPI, render
        from mspm_uq.report.contents import study_sheets
        from mspm_uq.report.pages import Picture, fill
        from mspm_uq.report.topics.assumptions import can_draw

        keys = self.replace({}).to_dict()
        diagram = (
            [Picture("Diagram of the model", render(self.plot(), "png", PAGE_DPI))] if can_draw(keys) else []
        )
        return fill("fragment.html", title=self.title or "Study", blocks=[*diagram, *study_sheets(keys)])


Study.__signature__ = inspect.Signature([inspect.Parameter("tables", inspect.Parameter.VAR_KEYWORD)])


def load(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study file, and the files that it names. `changes` are as for `Study.replace`.

    >>> load("study.toml", {"run.horizon": 40})
    """
    return _adopt(load_study(Path(path), changes or {}))


def _write_new(path: str | os.PathLike[str], content: bytes) -> None:
    if os.path.lexists(path):
        raise StudyError("this file exists; remove it, or choose another name", file=path)
    try:
        write_atomically(Path(path), content)
    except OSError as error:
        raise StudyError(f"cannot write it ({error.strerror}); check the path", file=path) from None


def _adopt(tables: StudyTables) -> Study:
    study = Study.model_construct(tables.model_fields_set, **dict(tables))
    study._origins = tables._origins
    study._cautions = tables._cautions
    study._files = tables._files
    return study
