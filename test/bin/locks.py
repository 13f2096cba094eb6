"""Lock calls for the shell tests. Types are r, w and u."""

import errno
import fcntl
import os
import struct

PATIENCE = int(os.environ.get("RLFS_PATIENCE") or 1)
FLOCK = struct.Struct("hhqqi4x")
TYPES = {"r": fcntl.F_RDLCK, "w": fcntl.F_WRLCK, "u": fcntl.F_UNLCK}
COMMANDS = {
    "lock": fcntl.F_SETLK, "wait": fcntl.F_SETLKW, "query": fcntl.F_GETLK,
    "ofd": fcntl.F_OFD_SETLK, "ofdwait": fcntl.F_OFD_SETLKW, "ofdquery": fcntl.F_OFD_GETLK,
}


def call(fd: int, how: str, kind: str = "w", start: int | str = 0, length: int | str = 0) -> tuple[int, ...]:
    request = FLOCK.pack(TYPES[kind], os.SEEK_SET, int(str(start), 0), int(str(length), 0), 0)
    return FLOCK.unpack(fcntl.fcntl(fd, COMMANDS[how], request))


def create(path: str) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)


def name_of(error: OSError) -> str:
    return {errno.EDEADLK: "EDEADLK", errno.EAGAIN: "EAGAIN"}.get(error.errno) or errno.errorcode[error.errno]


def probe(path: str, *lock: str) -> str:
    """Asks for a lock through a new open, and gives it back."""
    fd = create(path)
    try:
        call(fd, "lock", *lock)
        return "ok"
    except OSError as error:
        return name_of(error)
    finally:
        os.close(fd)


def in_children(count: int, work) -> None:
    """Runs work(number) in so many forked processes, and fails if any does."""
    children = []
    for number in range(count):
        children.append(os.fork())
        if children[-1] == 0:
            try:
                work(number)
            except BaseException as error:
                print(f"child {number}: {error!r}", flush=True)
                os._exit(1)
            os._exit(0)
    if any([os.waitpid(pid, 0)[1] for pid in children]):
        raise SystemExit(1)


def increment(fd: int, rounds: int) -> None:
    """Counts in the file, under a lock."""
    for _ in range(rounds):
        fcntl.lockf(fd, fcntl.LOCK_EX)
        size = os.fstat(fd).st_size
        os.pwrite(fd, b"%d" % (int(os.pread(fd, size, 0) or 0) + 1), 0)
        fcntl.lockf(fd, fcntl.LOCK_UN)
