"""Findings as a netCDF-4 file: one variable for each array, and the study and facts as JSON attributes."""

from __future__ import annotations

import io
import json
from pathlib import Path

import numpy as np

from mspm_uq.core.findings import STATISTICS, Findings
from mspm_uq.errors import StudyError
from mspm_uq.version import FORMAT

FILE_NAME = "result.nc"


def netcdf_bytes(findings: Findings) -> bytes:
    """Made in memory, as HDF5 does not fail cleanly on a full disk."""
    import h5netcdf
    import h5py

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, value in (
            ("study", findings.study),
            ("facts", findings.facts),
            ("versions", findings.facts["versions"]),
        ):
            file.attrs[name] = json.dumps(value)
        file.attrs["format"], file.attrs["seed"] = FORMAT, findings.facts["seed"]
        labels = findings.coordinates
        file.dimensions = {axis: len(axis_labels) for axis, axis_labels in labels.items()}
        for axis, axis_labels in labels.items():
            kind = h5py.string_dtype() if isinstance(axis_labels[0], str) else type(axis_labels[0])
            file.create_variable(axis, (axis,), data=np.array(axis_labels, kind), dtype=kind)
        for name, array in findings.arrays.items():
            file.create_variable(name, findings.axes[name], data=array)
    return buffer.getvalue()


def read_netcdf(path: Path) -> Findings:
    """`path` is the file, or the folder that holds it."""
    import h5netcdf

    path = path / FILE_NAME if path.is_dir() else path
    if not path.exists():
        raise StudyError("there is no saved result here; give the output folder of a finished run", file=path)
    try:
        with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
            if (stored := int(file.attrs["format"])) > FORMAT:
                raise StudyError(
                    f"it is of format {stored}, and this version reads up to {FORMAT}; upgrade mspm_uq",
                    file=path,
                )
            findings = Findings(json.loads(file.attrs["study"]), json.loads(file.attrs["facts"]))
            findings.labels |= {"measure": [], "cause": []}
            for name, variable in file.variables.items():
                if name in file.dimensions:
                    findings.labels[name] = variable[...].tolist()
                else:
                    findings.add(name, variable.dimensions, variable[...])
            _add_missing_statistics(findings)
    except StudyError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise StudyError(
            f"it is damaged, or no result of mspm_uq ({error}); run the study again", file=path
        ) from None
    return findings


def _add_missing_statistics(findings: Findings) -> None:
    """A result of 0.2 or before has no median, and no errors of its bands. They are NaN."""
    for name, array in findings.arrays.items():
        if findings.axes[name][:1] == ("statistic",):
            missing = np.full((len(STATISTICS) - len(array), *array.shape[1:]), np.nan)
            findings.arrays[name] = np.concatenate([array, missing])
    findings.labels["statistic"] = list(STATISTICS)
