"""Several copies of the SQLite library in one process, and a comparison of them with separate processes."""

import ctypes
import itertools
import os
import random
import shutil
import subprocess
from multiprocessing import Pipe

SQLITE_ROW = 100
URI_READ_WRITE_CREATE = 0x46
numbers = itertools.count()


def library_path() -> str:
    """Returns the system's SQLite, or the build that RLFS_SQLITE names."""
    listing = subprocess.check_output(["ldconfig", "-p"], text=True).split()
    return os.environ.get("RLFS_SQLITE") or next(word for word in listing if word.endswith("/libsqlite3.so.0"))


class Copy:
    """A copy of the library. Each connection is named by the parameters of its URI."""

    def __init__(self, path: str):
        own = shutil.copy(library_path(), f"./sqlite.{os.getpid()}.{next(numbers)}.so")
        self.api = ctypes.CDLL(own, os.RTLD_DEEPBIND)
        os.unlink(own)
        self.path = os.path.abspath(path)
        self.open: dict[str, ctypes.c_void_p] = {}

    def run(self, sql: str, name: str = "n=0") -> tuple[int, list[int]]:
        """Returns SQLite's result code, and the first column. The statement "close" closes."""
        if sql == "close":
            return self.api.sqlite3_close(self.open.pop(name, None)), []
        if name not in self.open:
            self.open[name] = ctypes.c_void_p()
            self.api.sqlite3_open_v2(f"file:{self.path}?{name}".encode(), ctypes.byref(self.open[name]), URI_READ_WRITE_CREATE, None)
            self.run("pragma synchronous=off", name)
        statement, column = ctypes.c_void_p(), []
        if refusal := self.api.sqlite3_prepare_v2(self.open[name], sql.encode(), -1, ctypes.byref(statement), None):
            return refusal, []
        while self.api.sqlite3_step(statement) == SQLITE_ROW:
            column.append(self.api.sqlite3_column_int(statement, 0))
        return self.api.sqlite3_finalize(statement), column


class Apart:
    """A process with copies of its own, which run() chooses among."""

    def __init__(self, path: str, copies: int = 1):
        self.pipe, theirs = Pipe()
        self.pid = os.fork()
        if self.pid:
            theirs.close()
            return
        try:
            self.pipe.close()
            own = [Copy(path) for _ in range(copies)]
            while True:
                copy, sql, name = theirs.recv()
                if sql == "peek":
                    theirs.send([open(path + end, "rb").close() for end in ("", "-shm") if os.path.exists(path + end)])
                else:
                    theirs.send(own[copy].run(sql, name))
        finally:
            os._exit(0)

    def run(self, sql: str, name: str = "n=0", copy: int = 0) -> tuple[int, list[int]]:
        self.pipe.send((copy, sql, name))
        return self.pipe.recv()

    def kill(self) -> None:
        os.kill(self.pid, 9)
        os.waitpid(self.pid, 0)


STATEMENTS = {
    "select count(*) from t": 12, "insert into t values(1)": 6, "begin": 4, "begin immediate": 2, "begin exclusive": 1,
    "commit": 12, "rollback": 3, "close": 14, "pragma wal_checkpoint(truncate)": 1,
    "pragma locking_mode=exclusive": 0.3, "pragma locking_mode=normal": 2,
}
CONNECTIONS = ["n=0", "n=1", "mode=ro"]


def compare(path: str, other_path: str, journal: str, steps: int, first=CONNECTIONS, between=lambda dice: None) -> str:
    """Runs random statements on three copies in one process at path, and on a process at other_path.
    The first copy has the connections in first. Four processes run the same on the disk. Returns the first difference."""
    dice = random.Random(int(os.environ.get("RLFS_SEED", 1)))
    together, other = Apart(path, 3), Apart(other_path)
    alone = [Apart(f"disk.{together.pid}.db") for _ in range(4)]
    try:
        for process in other, alone[3]:
            process.run(f"pragma journal_mode={journal}"), process.run("create table t(x)"), process.run("close")
        codes = set()
        for step in range(steps):
            who = dice.randrange(4)
            name = dice.choice(CONNECTIONS if who else first)
            sql = dice.choices(list(STATEMENTS), list(STATEMENTS.values()))[0]
            between(dice)
            if dice.random() < 0.05:
                together.run("peek")
            want = alone[who].run(sql, name)
            got = other.run(sql, name) if who == 3 else together.run(sql, name, who)
            if got != want:
                return f"step {step}, copy {who}, {name}: {sql} gives {got}, and in a process of its own {want}"
            codes.add(got[0])
        return "the same" if {0, 5} <= codes else f"nothing was busy: {codes}"
    finally:
        for process in together, other, *alone:
            process.kill()
