"""The cases and meshes that come with the package. Listing them needs no numerical library."""

import difflib
from pathlib import Path

from fem_meanres.errors import InputError

_CASES = Path(__file__).parent / "cases"
MESHES = ("jet", "cylinder", "channel", "sphere", "pinball", "vortex")


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _CASES.glob("*.toml"))


def built_in_text(name: str) -> str:
    """Return a built-in case as commented TOML."""
    if name.strip().lower() not in built_in_names():
        raise InputError(
            f"There is no built-in case '{name}'.{suggestion(name, built_in_names())} "
            f"The built-in cases are {', '.join(built_in_names())}."
        )
    return (_CASES / f"{name.strip().lower()}.toml").read_text(encoding="utf-8")


def suggestion(typed: str, known: list[str]) -> str:
    close = difflib.get_close_matches(typed.lower(), known, n=1)
    return f" Did you mean '{close[0]}'?" if close else ""
