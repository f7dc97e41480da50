"""Run as a script, this is `stationd` with no packages but those of requirements-site.txt and their own needs."""

import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def lean_requirements():
    lines = (Path(__file__).resolve().parents[2] / "requirements-site.txt").read_text().splitlines()
    return [line for line in lines if line[:1].isalpha()]


def hidden_packages():
    installed, waiting = {"stationd"}, lean_requirements()
    while waiting:
        requirement = Requirement(waiting.pop())
        name = canonicalize_name(requirement.name)
        if name not in installed and (not requirement.marker or requirement.marker.evaluate({"extra": ""})):
            installed.add(name)
            waiting += metadata.requires(name) or []
    return {
        package
        for package, distributions in metadata.packages_distributions().items()
        if not installed & set(map(canonicalize_name, distributions))
    }


if __name__ == "__main__":
    # A module that is None cannot be imported.
    sys.modules.update(dict.fromkeys(hidden_packages() - set(sys.stdlib_module_names) - set(sys.modules)))
    from stationd.cli.main import main

    main()
