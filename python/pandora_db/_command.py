"""The `pandora` command that the package carries."""

import os
import signal
import sys

BUNDLED = os.path.join(os.path.dirname(os.path.abspath(__file__)), "pandora")


def main() -> None:
    """Replaces this process by the command."""
    # Python ignores these, and the command would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execv(BUNDLED, ["pandora", *sys.argv[1:]])
    except OSError as error:
        sys.exit(f"pandora: cannot run {BUNDLED}: {error.strerror}; install the package with pip")
