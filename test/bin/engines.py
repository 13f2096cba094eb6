"""python3 -m engines ENGINE THEN: opens src/db, does something to its lock file, and waits for the end of its input."""

import ctypes.util
import os
import sys
import warnings

warnings.simplefilter("ignore")  # of a fork beside threads
engine, then = sys.argv[1:]
if engine == "lmdb":
    import lmdb
    db, lock = lmdb.open("src/db"), "src/db/lock.mdb"
elif engine == "lmdb-file":
    import lmdb
    db, lock = lmdb.open("src/db", subdir=False), "src/db-lock"
elif engine == "leveldb":
    import plyvel
    db, lock = plyvel.DB("src/db", create_if_missing=True), "src/db/LOCK"
elif engine == "rocksdb":
    rocks, pointer, error = ctypes.CDLL(ctypes.util.find_library("rocksdb")), ctypes.c_void_p, ctypes.c_char_p()
    rocks.rocksdb_options_create.restype = pointer
    options, lock = pointer(rocks.rocksdb_options_create()), "src/db/LOCK"
    rocks.rocksdb_options_set_create_if_missing(options, 1)
    rocks.rocksdb_open(options, b"src/db", ctypes.byref(error))
    assert not error.value
else:
    import duckdb
    db, lock = duckdb.connect("src/db"), "src/db"
    db.execute("create table t(x int); checkpoint")
if then == "close":
    open(lock).close()
elif then == "remove":
    os.unlink(lock)
elif then == "fork" and not os.fork():
    sys.stdin.read(), os._exit(0)
print(flush=True), sys.stdin.read(), os._exit(0)
