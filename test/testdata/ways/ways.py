"""ways.py WAY DIR: locks DIR/db, drops the lock in one of the ways that users report, and waits for input."""

import fcntl
import gc
import hashlib
import pathlib
import shutil
import sqlite3
import sys

way, top = sys.argv[1], pathlib.Path(sys.argv[2])
path = top / "db"


def try_lock():
    with open(path, "a") as file:  # way: second
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)


if way == "second":
    held = open(path, "a")
    fcntl.lockf(held, fcntl.LOCK_EX)
else:
    db = sqlite3.connect(path, isolation_level=None)
    db.executescript("create table if not exists t(x); begin exclusive")

if way == "copy":
    shutil.copy(path, top / "backup")  # way: copy
elif way == "header":
    with open(path, "rb") as file:  # way: header
        file.read(16)
elif way == "hash":
    for entry in top.iterdir():
        hashlib.sha256(entry.read_bytes())  # way: hash
elif way == "collector":
    cycle: list = [open(path, "rb")]  # opened: collector
    cycle.append(cycle)
    del cycle
    gc.collect()  # way: collector
elif way == "second":
    try:
        try_lock()
    except BlockingIOError:
        pass
print("ready", flush=True)
sys.stdin.read()
fcntl.lockf(held, fcntl.LOCK_UN) if way == "second" else db.execute("commit")
