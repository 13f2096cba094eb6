"""Ends the server of a mount, for the shell tests."""

import json
import os
import signal
import subprocess
import time

import locks


def status(mount: str) -> dict:
    rows = json.loads(subprocess.check_output(["rlfs", "status", "--json"]))["mounts"]
    return next(row for row in rows if row["dir"] == os.path.abspath(mount))


def served(mount: str, old: int = 0) -> int:
    """Waits for a server other than the old one."""
    deadline = time.monotonic() + 60 * locks.PATIENCE
    while (pid := status(mount)["pid"]) in (0, old):
        if time.monotonic() > deadline:
            raise SystemExit("no new server")
        time.sleep(0.01)  # each question is a process, which would take a processor from the new server
    return pid


def crash(mount: str) -> None:
    pid = served(mount)
    os.kill(pid, signal.SIGKILL)
    served(mount, pid)


def restart(mount: str) -> None:
    subprocess.run(["rlfs", "restart", mount], check=True)
