"""What this machine can give a job."""

import os
from pathlib import Path


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> float:
    """Bytes of memory, within a container's limit. Where the system does not say, 8 GB."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 8e9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return total


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that would take over three quarters of the memory."""
    if needed > 0.75 * memory():
        raise ValueError(
            f"{job} would need about {needed / 1e9:,.1f} GB of memory, and this machine can spare "
            f"{0.75 * memory() / 1e9:.1f} GB. {remedy}"
        )
