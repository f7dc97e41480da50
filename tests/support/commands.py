"""Running the command line as a user does."""

import contextlib
import io
import json
import sys
from dataclasses import dataclass

from stationd.cli.main import run

STATIOND = [sys.executable, "-m", "stationd"]


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    def json(self):
        assert self.status == 0, self.stderr
        return json.loads(self.stdout)


def stationd(*arguments):
    """Run a command in this process."""
    stdout, stderr = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        status = run([str(argument) for argument in arguments])
    return Outcome(status, stdout.getvalue(), stderr.getvalue())
