"""Processes that a test takes through a generator, one step at a time."""

import ast
import atexit
import os
import select
import signal
import time

import locks


def attempt(work, *args):
    """Returns work's result, "ok" for None, or the name of its errno."""
    try:
        result = work(*args)
    except OSError as error:
        return locks.name_of(error)
    return "ok" if result is None else result


def until(happened):
    """Polls for an event that has no other notification."""
    deadline = time.monotonic() + 60 * locks.PATIENCE
    while not happened():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.002)


class Process:
    """Runs a generator, or a plain function, in a forked child."""

    def __init__(self, work, *args):
        (self.results, results), (orders, self.orders) = os.pipe(), os.pipe()
        self.pid = os.fork()
        if self.pid:
            os.close(results), os.close(orders), atexit.register(self.kill)
            return
        try:
            os.read(orders, 1)
            steps = attempt(work, *args)
            steps = steps if hasattr(steps, "__next__") else iter([steps])
            while os.write(results, repr(attempt(next, steps, None)).encode()) and os.read(orders, 1):
                pass
        except BaseException as error:
            os.write(results, repr(repr(error)).encode())
        finally:
            os._exit(0)

    def start(self):
        os.write(self.orders, b".")
        return self

    def result(self):
        assert select.select([self.results], [], [], 60 * locks.PATIENCE)[0], "no answer"
        return ast.literal_eval(os.read(self.results, 1 << 16).decode() or "'died'")

    def step(self):
        return self.start().result()

    def kill(self):
        """Returns when the child is dead."""
        if self.pid:
            os.kill(self.pid, signal.SIGKILL), os.waitpid(self.pid, 0), os.close(self.results), os.close(self.orders)
        self.pid = 0


def once(work, *args):
    """Returns the result of work in another process, which then ends."""
    process = Process(work, *args)
    try:
        return process.step()
    finally:
        process.kill()


def put(path, data=b""):
    with open(path, "wb") as file:
        file.write(data)


def get(path):
    with open(path, "rb") as file:
        return file.read()
