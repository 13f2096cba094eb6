// Package kit gives Go tests real mounts and real processes.
package kit

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/shm"
)

// Patience bounds every wait for something that should happen. RLFS_PATIENCE multiplies it.
var Patience = func() time.Duration {
	factor, _ := strconv.Atoi(os.Getenv("RLFS_PATIENCE"))
	return time.Duration(max(factor, 1)) * time.Minute
}()

var (
	binDir   string
	buildMu  sync.Mutex
	prefixes int
)

// Main runs a package's tests.
func Main(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "rlfs-bin"); err != nil {
		panic(err)
	}
	_ = os.Chmod(binDir, 0o755) // a peer may run its program again as another user
	_ = os.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1")
	status := m.Run()
	_ = os.RemoveAll(binDir)
	os.Exit(status)
}

// Must stops the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Open opens a file with the library, and creates it if need be. It is closed when the test ends.
func Open(t testing.TB, path string) *rllock.File {
	t.Helper()
	f, err := rllock.Open(path, os.O_RDWR|os.O_CREATE, 0o666)
	Must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

// Skip skips a test that cannot run here. In CI it fails instead.
func Skip(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal("cannot run:", why)
	}
	t.Skip(why)
}

// NeedRoot skips the test for other users.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Skip(t, "needs root")
	}
}

// build returns a program of this module, built once. Where there is no compiler, RLFS_BUILT has it.
func build(t testing.TB, pkg string, flags ...string) string {
	t.Helper()
	buildMu.Lock()
	defer buildMu.Unlock()
	path := filepath.Join(cmp.Or(os.Getenv("RLFS_BUILT"), binDir), strings.Join(flags, ""), filepath.Base(pkg))
	if _, err := os.Stat(path); err != nil {
		args := append(append([]string{"build", "-ldflags=-s -w", "-o", path}, flags...), "github.com/rlfs/rlfs/"+pkg)
		compiler := exec.Command("go", args...)
		compiler.Env = append(os.Environ(), "CGO_ENABLED=0")
		if slices.Contains(flags, "-race") {
			compiler.Env = append(os.Environ(), "CGO_ENABLED=1")
		}
		if output, err := compiler.CombinedOutput(); err != nil {
			t.Fatalf("build %s: %v\n%s", pkg, err, output)
		}
	}
	return path
}

// Until polls for an event that has no other notification.
func Until(t testing.TB, what string, happened func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for {
		began := time.Now()
		if happened() {
			return
		}
		if began.After(deadline) {
			t.Fatal("timed out waiting until", what)
		}
		// A slow check, such as one that lists thousands of locks, must not keep the event from happening.
		time.Sleep(time.Millisecond + min(4*time.Since(began), time.Second))
	}
}

// World is one test's directory and set of tables.
type World struct {
	T           testing.TB
	Dir, Prefix string
	// Fast builds programs without the race detector.
	Fast   bool
	socket *socket
}

// New sets RL_SHM_PREFIX for the test and all that it starts.
func New(t testing.TB) *World {
	prefixes++
	w := &World{T: t, Dir: t.TempDir(), Prefix: fmt.Sprintf("test%dx%d", os.Getpid(), prefixes)}
	t.Setenv("RL_SHM_PREFIX", w.Prefix)
	t.Cleanup(func() {
		for _, key := range w.Tables() {
			_ = os.Remove("/dev/shm/" + key.String())
		}
	})
	return w
}

func (w *World) program(pkg string) string {
	if w.Fast || os.Getenv("RLFS_BUILT") != "" {
		return build(w.T, pkg)
	}
	return build(w.T, pkg, "-race")
}

// Tables lists the test's tables.
func (w *World) Tables() (keys []shm.Key) {
	all, _ := shm.Keys()
	for _, key := range all {
		if key.Under(w.Prefix) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (w *World) eachTable(visit func(*shm.Table)) {
	w.T.Helper()
	for _, key := range w.Tables() {
		if table, err := shm.Inspect(key); err == nil {
			visit(table)
			table.Close()
		} else if err != shm.ErrNoTable {
			w.T.Fatal(err)
		}
	}
}

// Locks lists the locks and waiters of all tables.
func (w *World) Locks() (all []shm.Lock) {
	w.T.Helper()
	w.eachTable(func(table *shm.Table) {
		locks, err := table.Locks()
		Must(w.T, err)
		all = append(all, locks...)
	})
	return all
}

// Waiters counts the waits of a process.
func (w *World) Waiters(pid int) (count int) {
	for _, l := range w.Locks() {
		if l.Waiting && l.PID == pid {
			count++
		}
	}
	return count
}

// Check verifies every table.
func (w *World) Check() {
	w.T.Helper()
	w.eachTable(func(table *shm.Table) { Must(w.T, table.Check(context.Background())) })
}

// ExpectNoTables waits until every table has been removed.
func (w *World) ExpectNoTables() {
	w.T.Helper()
	Until(w.T, "the tables are gone", func() bool { return len(w.Tables()) == 0 })
}

// Program returns the path of rlfs, built without the race detector.
func Program(t testing.TB) string { return build(t, "cmd/rlfs") }
