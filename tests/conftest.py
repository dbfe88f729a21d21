import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, Phase, settings

from mspm_uq.cli.main import invoke

pytest.register_assert_rewrite("pairings", "random_models", "damage_studies", "single_part")

# Shrinking a failed model takes minutes, so it is left out.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder. Gives (exit code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = invoke([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


def pytest_configure(config):
    """Compiles each kernel once, before the workers would all compile it at the same time."""
    if config.getoption("numprocesses", 0) and not hasattr(config, "workerinput"):
        script = str(config.rootpath / "tests" / "support" / "compile_kernels.py")
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            list(
                pool.map(
                    lambda part: subprocess.run([sys.executable, script, str(part)], check=True), range(5)
                )
            )
