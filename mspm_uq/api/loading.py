"""A study, from a file or built in Python."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mspm_uq.errors import StudyError
from mspm_uq.factors.factor_keys import Network
from mspm_uq.formats.folder import write_atomically
from mspm_uq.formats.study_file import load_study, revise
from mspm_uq.model.convert import as_net, costs_of_net
from mspm_uq.study.problem import Problem
from mspm_uq.study.study_keys import StudyTables


class Study(StudyTables):
    """A component, what is uncertain about it, and what to compute.

    Its keywords are the tables of a study file. Each takes a dict, or the class of its name.
    """

    def replace(self, changes: Mapping[str, Any]) -> Study:
        """A checked copy with some keys changed, as by `--set`: `study.replace({"run.horizon": 40})`."""
        return _adopt(self._posed(changes).study)

    def _posed(self, changes: Mapping[str, Any]) -> Problem:
        return revise(self.to_dict(), changes, dict(self._origins), list(self._cautions), Path())

    def to_net(self) -> Study:
        """The same study with its state model, shocks included, written as a Petri net."""
        study = self.replace({})
        if study.model is None:
            return study
        for table in (table for table in ("history", "records") if getattr(study, table)):
            raise StudyError(f"a net has no [{table}]; remove it first", table, study._origins.get("", ""))
        keys = {
            key: value
            for key, value in study.to_dict().items()
            if key not in ("model", "shocks", "inspections")
        }
        names = Problem(study).inputs.scope.all_names
        keys |= as_net(
            study.model, study.transitions, study.shocks, study.inspections, names, study.run.horizon
        )
        if study.costs:
            keys["costs"] = costs_of_net(keys["costs"], study.inspections)
        return _adopt(revise(keys, {}, {}, list(study._cautions), Path()).study)

    def write_pnml(self, path: str | os.PathLike[str]) -> None:
        """Write the net, with its parameters, to a new file that `[net] file = ...` reads back."""
        from mspm_uq.formats.nets.write import pnml_bytes

        _write_new(path, pnml_bytes(Problem(self.to_net())))

    def to_pgmpy(self) -> Any:
        """Its Bayesian network, without the evidence: the discrete nodes, or else the Gaussian ones."""
        from mspm_uq.formats.networks.write import to_pgmpy

        return to_pgmpy(self._network())

    def write_bif(self, path: str | os.PathLike[str]) -> None:
        """Write the discrete nodes of its Bayesian network to a new file."""
        from mspm_uq.formats.networks.write import bif_bytes

        _write_new(path, bif_bytes(self._network()))

    def _network(self) -> Network:
        if not (network := self.replace({}).network):
            raise StudyError("the study has no Bayesian network", "network", self._origins.get("", ""))
        return network

    def plot(self) -> Any:
        """The state diagram or the net, as a matplotlib figure."""
        from mspm_uq.report.drawing.diagrams import model

        return model(self.replace({}).to_dict())

    def _repr_html_(self) -> str:
        from mspm_uq.report.contents import study_sheets
        from mspm_uq.report.drawing.style import render
        from mspm_uq.report.pages import Picture, fill
        from mspm_uq.report.topics.assumptions import can_draw

        keys = self.replace({}).to_dict()
        diagram = [Picture("Diagram of the model", render(self.plot(), "png"))] if can_draw(keys) else []
        return fill("fragment.html", title=self.title or "Study", blocks=[*diagram, *study_sheets(keys)])


def load(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study file, and the files that it names. `changes` are as for `Study.replace`."""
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
    study._origins, study._cautions = tables._origins, tables._cautions
    return study
