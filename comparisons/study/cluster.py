"""Runs on a Dask cluster. Workers need cphd, but neither the user's code nor the study's folder."""

import contextlib
import io
import site
import sys
import sysconfig
import types
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle

from comparisons.study.plan import Plan
from comparisons.study.records import RunRecord
from comparisons.study.trial import failed_run
from comparisons.study.workers import WORKER_DIED, Records, Task, pack, run_packed
from cphd.errors import InputError, TrackingWarning

CONNECT_SECONDS = 10
_OWN_PACKAGES = ("cphd", "gm_cphd", "smc_cphd", "comparisons")


def run_on_cluster(plan: Plan, tasks: Sequence[Task], address: str) -> Records:
    """Records in the order in which they finish. The scheduler gives a dead worker's runs to others."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install cphd with its `cluster` extra.") from None
    packed = _pack_with_user_code(plan)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the one that `dask scheduler` prints."
        ) from None
    with client:
        if not client.nthreads():
            message = f"{address} has no workers yet, so the study waits for one."
            warnings.warn(message, TrackingWarning, stacklevel=1)
        # A task, not scattered data: the scheduler can make it again when its worker dies.
        shared = client.submit(bytes, packed)
        expected = plan.settings.cphd_version
        waiting = {client.submit(_run, shared, expected, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(waiting, loop=client.loop):
            task = waiting.pop(future)
            try:
                record = future.result()
            except distributed.KilledWorker:
                record = failed_run(plan, *task, WORKER_DIED)
            except Exception as error:
                raise InputError(
                    f"The cluster at {address} could not run the study ({type(error).__name__}: {error}). "
                    "Check that it is up and that its workers have this Python, this cphd and whatever the "
                    "model imports; then repeat the command."
                ) from error
            yield record


def _run(packed: bytes, expected_version: str, task: Task) -> RunRecord:
    if version("cphd") != expected_version:
        raise RuntimeError(f"a worker has cphd {version('cphd')}, not {expected_version}")
    return run_packed(packed, task)


def _pack_with_user_code(plan: Plan) -> bytes:
    """cloudpickle sends importable functions by name, but workers cannot import a user's own modules."""
    by_value: list[types.ModuleType] = []
    already = cloudpickle.list_registry_pickle_by_value()

    class Scout(cloudpickle.Pickler):
        """Registers each of the user's modules that it meets, to be sent by value."""

        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, types.FunctionType | type | types.ModuleType):
                module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
                if module and module not in by_value and module.__name__ not in already and _is_users(module):
                    cloudpickle.register_pickle_by_value(module)
                    by_value.append(module)
            return super().reducer_override(value)

    try:
        with contextlib.suppress(Exception):  # `pack` meets the same fault, and explains it
            Scout(io.BytesIO()).dump(plan)
        return pack(plan)
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)


def _is_users(module: types.ModuleType) -> bool:
    """Whether a module is neither ours nor installed."""
    file = getattr(module, "__file__", None) or ""
    if not file.endswith(".py") or module.__name__.partition(".")[0] in _OWN_PACKAGES:
        return False
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return not any(Path(file).is_relative_to(folder) for folder in installed)
