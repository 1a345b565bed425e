"""How much memory there is, and how much the process uses."""

import ctypes
import mmap
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def parse_size(size: str | float) -> int:
    """Bytes, from a number or from text such as "2GB" (10⁹ each) or "512 MiB" (2²⁰ each)."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*([kmgt]i?|)b?", str(size).strip().lower())
    if not match or not 0 < float(match[1]) < 1e100:
        raise ValueError(f"{size!r} is not an amount of memory; write it like 2GB or 500MB")
    return int(float(match[1]) * _UNITS[match[2]])


def format_size(size: float) -> str:
    """Rounded up, so that an amount that is said to be enough is."""
    return f"{-(-size // 1e8) / 10:g}GB" if size >= 2e9 else f"{-(-size // 1e6):.0f}MB"


def resident_memory() -> int:
    if sys.platform == "linux":  # it is asked before every task
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read(128).split()[1]) * mmap.PAGESIZE
    import psutil

    return int(psutil.Process().memory_info().rss)


def peak_memory() -> int:
    """The most resident memory that the process has had, as the system counts it."""
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    if sys.platform == "linux":  # getrusage would count the parent process up to the fork
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory_limit(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """How large the process may grow: by what the machine has available, and within its container's limit."""
    import psutil

    limits = [resident_memory() + int(psutil.virtual_memory().available)]
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (cgroups / "memory", "memory.limit_in_bytes") if controllers else (cgroups, "memory.max")
        own = Path(group.lstrip("/"))
        for file in (root / folder / name for folder in (own, *own.parents)):
            if file.exists() and (text := file.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits)


@cache
def _glibc() -> Any:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None


def reuse_memory() -> None:
    """Let all threads share one heap, and let it keep what is freed until `release_memory`.

    Streaming frees and takes the same few megabytes over and over, and a fresh page costs five times as much as
    reading a file into it.
    """
    if _glibc() is not None:
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # from malloc.h
        for setting, value in ((trim_threshold, 128 << 20), (mmap_threshold, 32 << 20), (arena_max, 1)):
            _glibc().mallopt(setting, value)


def release_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it for reuse, where it still counts as resident."""
    if _glibc() is not None:
        _glibc().malloc_trim(0)
    if (arrow := sys.modules.get("pyarrow")) is not None:  # it has an allocator of its own
        arrow.default_memory_pool().release_unused()
