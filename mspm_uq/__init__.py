"""Multi-state physics models of degradation, with uncertainty and sensitivity.

The names in `__all__` are the whole public interface. Nothing else is.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mspm_uq.errors import RunError, StudyError, StudyWarning
from mspm_uq.version import __version__

if TYPE_CHECKING:
    from mspm_uq.analyses.sensitivity.keys import Sensitivity
    from mspm_uq.api.estimate import Estimate
    from mspm_uq.api.loading import Study, load
    from mspm_uq.api.result import Result
    from mspm_uq.api.running import backtest, compare, fit, run, verify
    from mspm_uq.core.run_keys import Run
    from mspm_uq.factors.factor_keys import Network
    from mspm_uq.model.component_keys import Model, Net, Shocks, Transition

__all__ = [
    "Estimate",
    "Model",
    "Net",
    "Network",
    "Result",
    "Run",
    "RunError",
    "Sensitivity",
    "Shocks",
    "Study",
    "StudyError",
    "StudyWarning",
    "Transition",
    "__version__",
    "backtest",
    "compare",
    "fit",
    "load",
    "run",
    "verify",
]


def __getattr__(name: str) -> Any:
    # On first use, so that the command can answer --help, and heed Ctrl-C, before numba has loaded.
    if name in __all__:
        for home in (
            "model.component_keys",
            "factors.factor_keys",
            "core.run_keys",
            "analyses.sensitivity.keys",
            "api.running",
            "api.result",
            "api.loading",
        ):
            if name in vars(module := import_module(f"mspm_uq.{home}")):
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'mspm_uq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
