"""How much memory there is, and how much the process uses."""

import ctypes
import re
import sys
from pathlib import Path

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def parse_size(size: str | float) -> int:
    """Bytes, from a number or from text such as "2GB" (10⁹ each) or "512 MiB" (2²⁰ each)."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*([kmgt]i?|)b?", str(size).strip().lower())
    if not match or float(match[1]) == 0:
        raise ValueError(f"{size!r} is not an amount of memory; write it like 2GB or 500MB")
    return int(float(match[1]) * _UNITS[match[2]])


def format_size(size: float) -> str:
    """Rounded up, so that an amount that is said to be enough is."""
    return f"{-(-size // 1e8) / 10:g}GB" if size >= 2e9 else f"{-(-size // 1e6):.0f}MB"


def resident_memory() -> int:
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


def release_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it for reuse, where it still counts as resident."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
