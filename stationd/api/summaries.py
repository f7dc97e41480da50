"""How a result shows itself in a notebook: a line of counts, and under it every note."""

from collections.abc import Iterable


def summary(title: str, counts: dict[str, int], notes: Iterable[str]) -> str:
    head = ", ".join(f"{count} {name}{'' if count == 1 else 's'}" for name, count in counts.items())
    return "\n".join([f"<{title}: {head}>", *(f"note: {note}" for note in notes)])
