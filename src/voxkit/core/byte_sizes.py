"""Amounts of memory as people write them."""

import re

from voxkit.core.checks import refuse


def parse_memory(memory: int | str) -> int:
    """Bytes, from a number or from text such as "512MB", "2G" or "1.5 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d\d?)?)\s*(?:([kmgt])(i?))?b?\s*", str(memory).lower())
    if not match or not float(match[1]):
        refuse("memory", memory, "give a size such as 512MB or 4GB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
