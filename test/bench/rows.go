package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

func storeRows(p *places) []row {
	beside := func(work string, goroutines int, ways ...string) row {
		r := row{work: "Record store: " + work}
		for _, how := range ways {
			r.contenders = append(r.contenders, store(how, p.native, goroutines))
		}
		return r
	}
	return []row{
		beside("`AcquireAll` on one File", 16, "AcquireAll", "kernel", "no locks"),
		beside("nested `Acquire` on one File", 16, "Acquire", "kernel"),
		beside("nested `Lock`, a File each", 16, "Lock", "kernel"),
		beside("`AcquireAll`, fair", 16, "fair", "kernel"),
		beside("`AcquireAll`, 1,000 goroutines a process", 1000, "AcquireAll", "kernel"),
	}
}

func libraryRows(p *places) []row {
	both := func(work, role string) row {
		return row{work, []contender{pair("library", p.native, role), pair("kernel", p.native, role)}}
	}
	growth := func(work string, scattered bool) row {
		return row{work, []contender{libraryBeside("", p, 1_000_000, scattered), libraryBeside("1,000 ranges", p, 1000, scattered)}}
	}
	guard := contender{"", func() sample { return timed(acquireAndRelease(p.native)) }}
	return []row{
		{"Library: acquire and release", []contender{guard, fcntlBeside(p.native, 0)}},
		{"Library: lock and unlock", []contender{libraryBeside("", p, 0, false), fcntlBeside(p.native, 0)}},
		{"Library: beside 10,000 ranges", []contender{libraryBeside("", p, 10_000, false), fcntlBeside(p.native, 10_000)}},
		{"Library: open, lock and close", []contender{byOpening(p.native), byFlock(p.native)}},
		growth("Library: beside 1,000,000 ranges", false),
		growth("Library: the same, at random offsets", true),
		both("Library: two processes, one range, in strict turns", "turns"),
		both("Library: two processes, one range, at will", "contend"),
		both("Library: two processes, disjoint ranges", "disjoint"),
		{"Library: release to wake-up, 1,000 waiters", []contender{release(p.native, 1000), release(p.native, 10)}},
		{"Library: holder's SIGKILL to wake-up", []contender{death("library", p.native), death("kernel", p.native)}},
	}
}

// across makes a row of one kind of work in several places.
func across(work string, prepare func(place) sample, where ...place) row {
	r := row{work: work}
	for _, p := range where {
		r.contenders = append(r.contenders, contender{p.name, func() sample { return prepare(p) }})
	}
	return r
}

func lockAndUnlock(p place) sample { return fcntlBeside(p, 0).prepare() }

func mountRows(p *places) []row {
	usual := []place{p.rlfs, p.native, p.loopback}
	return []row{
		across("Mount: lock and unlock", lockAndUnlock, p.rlfs, p.native, p.bare, p.loopback, p.bindfs),
		{"Mount: beside 10,000 ranges", []contender{fcntlBeside(p.rlfs, 10_000), fcntlBeside(p.native, 10_000)}},
		{"Mount: shared flock beside 4,000", []contender{sharedFlock("", p.rlfs, 4000), sharedFlock("beside 10", p.rlfs, 10), sharedFlock("kernel", p.native, 4000)}},
		across("Mount: 4 KiB random reads", transfer(unix.Pread, 4<<10), usual...),
		across("Mount: 4 KiB random writes", transfer(unix.Pwrite, 4<<10), usual...),
		across("Mount: 1 MiB sequential reads", transfer(unix.Pread, 1<<20), usual...),
		across("Mount: 1 MiB sequential writes", transfer(unix.Pwrite, 1<<20), usual...),
		across("Mount: open and close", reopen(false), usual...),
		{"Mount: open, lock and close", append(across("", reopen(true), usual...).contenders, byFlock(p.native), withoutLock(p.rlfs))},
		across("Mount: stat", stat, usual...),
		across("Mount: untar, a file", untar, usual...),
		across("Mount: SQLite transaction, rollback journal", sqlite("delete"), usual...),
		across("Mount: SQLite transaction, WAL", sqlite("wal"), usual...),
		across("Mount: SQLite cached read, WAL", sqliteReads, usual...),
		startRow(),
	}
}

func optionRows(p *places) (rows []row) {
	for _, option := range []place{p.sleepy, p.fair, p.mandatory, p.unmirrored} {
		rows = append(rows, across(option.name+": lock and unlock", lockAndUnlock, option, p.rlfs))
	}
	rows[0].contenders = append(rows[0].contenders, across("", lockAndUnlock, p.bare).contenders...)
	for _, option := range []place{p.copying, p.mandatory} {
		rows = append(rows, across(option.name+": 4 KiB random writes", transfer(unix.Pwrite, 4<<10), option, p.rlfs))
	}
	return append(rows, across(p.copying.name+": 4 KiB reads and writes, mixed", mixed, p.copying, p.bindfs, p.native))
}

const cachedSize = 32 << 20

// mixed reads or writes, by even chance. Each place has a file of its own, since one's writes would empty another's cache.
func mixed(p place) sample {
	path, inSource := p.file()
	check(os.WriteFile(inSource, make([]byte, cachedSize), 0o666))
	cleanup(func() { _ = os.Remove(inSource) })
	fd := openFD(path)
	buf := make([]byte, 4<<10)
	check(unix.Fsync(fd))
	// A sample has to span the times at which the daemon drops a changed file's pages.
	return timedFor(15**slice, func() {
		call := unix.Pread
		if rand.IntN(2) == 0 {
			call = unix.Pwrite
		}
		_, err := call(fd, buf, rand.Int64N(cachedSize/int64(len(buf)))*int64(len(buf)))
		check(err)
	})
}

// transfer reads or writes a cached file: small blocks at random, large ones in order.
func transfer(call func(fd int, buf []byte, offset int64) (int, error), size int64) func(place) sample {
	var first string
	buf := make([]byte, size)
	return func(p place) sample {
		// All get the same inode: how one file's pages happen to be laid out can double a write's cost.
		path, inSource := p.file()
		if first == "" {
			first = inSource
			check(os.WriteFile(first, make([]byte, cachedSize), 0o666))
		} else {
			check(os.Link(first, inSource))
		}
		cleanup(func() { _ = os.Remove(inSource) })
		fd := openFD(path)
		block := int64(0)
		check(unix.Fsync(fd))
		return timed(func() {
			if block = (block + 1) % (cachedSize / size); size < 1<<20 {
				block = rand.Int64N(cachedSize / size)
			}
			_, err := call(fd, buf, block*size)
			check(err)
		})
	}
}

func reopen(locking bool) func(place) sample {
	return func(p place) sample {
		path := p.path()
		check(os.WriteFile(path, nil, 0o666))
		return timed(func() {
			fd, err := unix.Open(path, unix.O_RDWR, 0)
			for err == unix.EINTR {
				fd, err = unix.Open(path, unix.O_RDWR, 0)
			}
			if check(err); locking {
				// Passthrough keeps the stock loopback's first descriptor, and its lock, alive. Readers still get in.
				setLock(fd, unix.F_SETLKW, unix.F_RDLCK, 0)
			}
			_ = unix.Close(fd)
		})
	}
}

// withoutLock is the floor of open, lock and close: what it would take if the lock cost nothing.
func withoutLock(p place) contender {
	return contender{"the same without the lock", func() sample { return reopen(false)(p) }}
}

func byFlock(p place) contender {
	return contender{"kernel, `flock`", func() sample {
		path := p.path()
		return timed(func() {
			fd, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT, 0o666)
			check(err)
			check(unix.Flock(fd, unix.LOCK_EX))
			check(unix.Close(fd))
		})
	}}
}

func byOpening(p place) contender {
	return contender{"", func() sample {
		path := p.path()
		return timed(func() {
			defer unwind(len(cleanups))
			byLibrary(path)(unix.F_WRLCK, 0)
		})
	}}
}

func stat(p place) sample {
	path := p.path()
	check(os.WriteFile(path, nil, 0o666))
	var st unix.Stat_t
	return timed(func() { check(unix.Stat(path, &st)) })
}

// program samples one run of a command in a new directory, over so many operations.
func program(p place, operations int, input, name string, args ...string) sample {
	return func() float64 {
		dir, inSource := p.file()
		check(os.Mkdir(dir, 0o755))
		cleanup(func() { _ = os.RemoveAll(inSource) })
		cmd := command(name, args...)
		cmd.Dir = dir
		cmd.Stdin = strings.NewReader(input)
		start := time.Now()
		check(cmd.Run())
		return float64(time.Since(start)) / float64(operations)
	}
}

func untar(p place) sample {
	const dirs, files = 20, 25
	tree, archive := root+"/tree", root+"/tree.tar"
	if _, err := os.Stat(archive); err != nil {
		for i := range dirs * files {
			check(os.MkdirAll(fmt.Sprint(tree, "/", i/files), 0o755))
			check(os.WriteFile(fmt.Sprint(tree, "/", i/files, "/", i), make([]byte, 6000), 0o644))
		}
		check(command("tar", "-C", tree, "-cf", archive, ".").Run())
	}
	return program(p, dirs*files, "", "tar", "-xf", archive)
}

// insertions turns syncing off, or the disk would be all that is measured.
func insertions(journal string, transactions int) string {
	return "pragma journal_mode=" + journal + "; pragma synchronous=off; create table t(x);\n" +
		strings.Repeat("insert into t values(randomblob(100));\n", transactions)
}

func sqlite(journal string) func(place) sample {
	const transactions = 500
	return func(p place) sample {
		return program(p, transactions, insertions(journal, transactions), "sqlite3", "-bail", "db")
	}
}

// sqliteReads makes enough of them that opening the database counts for little.
func sqliteReads(p place) sample {
	const reads = 3000
	script := "pragma journal_mode=wal; pragma synchronous=off; create table t(x);\n" + strings.Repeat("select x from t;\n", reads)
	return program(p, reads, script, "sqlite3", "-bail", "db")
}

func cpuTime(pid int) (total time.Duration) {
	for _, thread := range proc.Numbers(fmt.Sprintf("/proc/%d/task", pid)) {
		var ran time.Duration
		_, _ = fmt.Sscan(string(proc.Read(pid, fmt.Sprintf("task/%d/schedstat", thread))), &ran)
		total += ran
	}
	return total
}

func footprint(p *places) {
	defer unwind(len(cleanups))
	lock := byLibrary(p.native.path())
	allocations := testing.AllocsPerRun(10_000, func() { lock(unix.F_WRLCK, 0); lock(unix.F_UNLCK, 0) })
	ofGuard := testing.AllocsPerRun(10_000, acquireAndRelease(p.native))
	fmt.Printf("- Allocations in a library lock and unlock: %v. In an acquire and release: %v.\n", allocations, ofGuard)

	const ranges = 1_000_000
	var before, after unix.Statfs_t
	check(unix.Statfs("/dev/shm", &before))
	for i := range int64(ranges) {
		lock(unix.F_WRLCK, 2*i)
	}
	check(unix.Statfs("/dev/shm", &after))
	fmt.Printf("- Shared memory at 1,000,000 ranges: %d bytes a range.\n", int64(before.Bfree-after.Bfree)*before.Bsize/ranges)

	idle := mountRlfs("idle")
	lockAndUnlock(idle)()
	time.Sleep(time.Second)
	processes := []int{idle.pid, idle.server()}
	for _, pid := range proc.Numbers("/proc") {
		if stat, _ := proc.ReadStat(pid); stat.Parent == processes[1] {
			processes = append(processes, pid)
		}
	}
	time.Sleep(time.Second)
	var used time.Duration
	var resident int
	for _, pid := range processes {
		used -= cpuTime(pid)
	}
	time.Sleep(3 * time.Second)
	for _, pid := range processes {
		var kib int
		_, _ = fmt.Sscan(proc.Field(proc.Read(pid, "status"), "VmRSS"), &kib)
		used += cpuTime(pid)
		resident += kib
	}
	fmt.Printf("- Keeper, server and descriptor holder, idle with a file open: %v of CPU in 3 s, %.1f MiB resident.\n", used, float64(resident)/1024)
}
