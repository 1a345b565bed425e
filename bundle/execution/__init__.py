"""Who works on a partition: this process's threads, or the workers of a Dask cluster."""

from bundle.execution.threads import Executor

__all__ = ["Executor"]
