"""Fits saved as JSON, and the motors in them."""

import json
from pathlib import Path
from typing import Any

from jaxnet._files import text, writing
from jaxnet._models.motor import Motor
from jaxnet._storage import FORMAT_VERSION, PathLike


def save(path: PathLike, report: dict[str, Any]) -> None:
    writing.write_json(path, {"format": "jaxnet-fit", "format_version": FORMAT_VERSION, **report})


def load_motor(name: str) -> tuple[Motor, list[str]]:
    """A preset or a saved fit, and the fit's cautions."""
    if not Path(name).is_file() and not Path(name).suffix:
        return Motor.preset(name), []
    try:
        saved = json.loads(text.decode(text.read_bytes(name, limit=10**7), name))
        if saved["format"] != "jaxnet-fit":
            raise KeyError
        version = int(saved["format_version"])
        if version <= FORMAT_VERSION:
            rates = {rate: float(value) for rate, value in saved["motor"].items()}
            cautions = [
                f"The fit in {name} left `{rate}` undetermined."
                for rate in saved["undetermined"]
                if rate in rates
            ]
            cautions += [f"The fit in {name} was poor."] * bool(saved["poor_fit"])
    except (KeyError, TypeError, AttributeError, RecursionError, ValueError):
        raise ValueError(
            f"{name} is not a fit saved by `jaxnet fit --save`, or is damaged. Save it again."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{name} has format {version}, from a newer jaxnet: upgrade to read it.")
    return Motor().replace(**rates), cautions
