"""Running work in a child process that is really killed, and looking at what it left."""

import os
import re
import signal
import sys
import traceback
import warnings

import pytest

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

_CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.truncate", "fcntl.flock"}


def start_child(work):
    """A fork has the kernels loaded already, which makes hundreds of kills affordable."""
    with warnings.catch_warnings(category=DeprecationWarning, action="ignore"):
        if child := os.fork():
            return child
    status = 1
    try:
        work()
        status = 0
    except SystemExit as stop:
        status = stop.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(status)


def exit_status(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def signal_before_step(step, number=None, only=""):
    """Signal this process just before its `step`th change to the file system, of those whose event matches `only`."""
    left = [step]

    def hook(event, arguments):
        changes = event in _CHANGES or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
        if changes and re.search(only, f"{event} {arguments}"):
            left[0] -= 1
            if left[0] == -1:
                os.kill(os.getpid(), number or signal.SIGKILL)

    sys.addaudithook(hook)


def killed_at(step, work, only=""):
    """Whether the work had that many steps."""
    status = exit_status(start_child(lambda: (signal_before_step(step, only=only), work())))
    assert status in (0, -signal.SIGKILL)
    return status != 0


def contents(path):
    """Every byte of a file or a folder."""
    files = [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in files}
