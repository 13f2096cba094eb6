package locks

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/refusals"
	"github.com/rlfs/rlfs/internal/rules/ownership"
	"github.com/rlfs/rlfs/internal/table"
)

// quietKernel is a kernel that caches nothing and offers no feature.
type quietKernel struct{ passthrough.Kernel }

func (quietKernel) Yield()                  {}
func (quietKernel) Offers(uint64) bool      { return false }
func (quietKernel) DropAttributes(uint64)   {}
func (quietKernel) DropPages(uint64)        {}
func (quietKernel) DropName(uint64, string) {}

// A fixture is a Manager on one real file and its real table, without a mount. The test makes the
// kernel's requests, and so decides their order.
type fixture struct {
	*Manager
	t    *testing.T
	path string
	node uint64
}

func newFixture(t *testing.T, owner string) *fixture {
	f := &fixture{t: t, path: filepath.Join(t.TempDir(), "file")}
	f.must(os.WriteFile(f.path, nil, 0o666))
	root, err := unix.Open(filepath.Dir(f.path), unix.O_PATH|unix.O_CLOEXEC, 0)
	f.must(err)
	log := slog.New(slog.DiscardHandler)
	files, err := passthrough.New(passthrough.Config{Root: root, Kernel: quietKernel{}, Log: log})
	f.must(err)
	rules, err := ownership.ParseRules([]string{owner}, "/")
	f.must(err)
	f.Manager = New(Config{
		Files: files, Mount: table.MountID{Dev: 1 << 30}, Prefix: fmt.Sprint("lockstest", os.Getpid()), PID: os.Getpid(),
		Rules: rules, Log: log, Counts: &Counts{}, Refusals: &refusals.Log{},
	})
	t.Cleanup(func() { f.Close(files.Close) })

	f.node = f.lookUp("file")
	return f
}

func (f *fixture) lookUp(name string) (node uint64) {
	var entry fuse.EntryOut
	f.expect(f.config.Files.Lookup(nil, new(headerOf(fuse.FUSE_ROOT_ID, 0)), name, &entry), fuse.OK)
	return entry.NodeId
}

func headerOf(node uint64, pid int) fuse.InHeader {
	self := fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}
	return fuse.InHeader{NodeId: node, Caller: fuse.Caller{Owner: self, Pid: uint32(pid)}}
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) expect(got, want fuse.Status) {
	f.t.Helper()
	if got != want {
		f.t.Fatalf("got %v, want %v", got, want)
	}
}

// process returns the pid of a live process, which is its lock_owner too.
func (f *fixture) process() int {
	sleeper := exec.Command("sleep", "infinity")
	f.must(sleeper.Start())
	f.t.Cleanup(func() {
		_ = sleeper.Process.Kill()
		_ = sleeper.Wait()
	})
	return sleeper.Process.Pid
}

func (f *fixture) open() (fh uint64) { return f.openNode(f.node) }

func (f *fixture) openNode(node uint64) (fh uint64) {
	f.t.Helper()
	var out fuse.OpenOut
	f.expect(f.config.Files.Open(nil, &fuse.OpenIn{InHeader: headerOf(node, 0), Flags: unix.O_RDWR}, &out), fuse.OK)
	return out.Fh
}

func (f *fixture) request(pid int, fh uint64, typ table.Type, at table.Range) *Request {
	in := &Request{Handle: fh, LockOwner: uint64(pid), Thread: pid, UID: uint32(os.Geteuid()), Range: at, Type: typ}
	if typ != table.Unlock {
		in.PID = pid
	}
	return in
}

// ask carries out a request, and returns its result as the kernel would get it.
func (f *fixture) ask(ctx context.Context, in *Request, wait bool, yield func()) fuse.Status {
	in.Wait = wait
	return fuse.Status(f.Lock(ctx, in, yield))
}

// lock asks for the first byte, and does not wait.
func (f *fixture) lock(pid int, fh uint64, typ table.Type) fuse.Status {
	return f.ask(f.t.Context(), f.request(pid, fh, typ, table.Range{}), false, func() {})
}

// wait asks for a write lock on the first byte, and returns once the request has had to yield.
func (f *fixture) wait(ctx context.Context, pid int, fh uint64) <-chan fuse.Status {
	f.t.Helper()
	answer := make(chan fuse.Status, 1)
	yielded := make(chan struct{}, 16)
	go func() {
		answer <- f.ask(ctx, f.request(pid, fh, table.Write, table.Range{}), true, func() { yielded <- struct{}{} })
	}()
	select {
	case <-yielded:
	case status := <-answer:
		f.t.Fatal("it did not wait:", status)
	}
	return answer
}

func (f *fixture) closeDescriptor(pid int, fh uint64) {
	f.Flush(Close{Node: f.node, Handle: fh, LockOwner: uint64(pid), Thread: pid})
}

func (f *fixture) release(fh uint64) {
	f.Release(fh)
	f.config.Files.Release(nil, &fuse.ReleaseIn{Fh: fh})
}

// states returns those of a description's takers, oldest first.
func (f *fixture) states(fh uint64) (states []takerState) {
	d := f.Manager.open.description(fh)
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	for _, t := range d.takers {
		states = append(states, t.state)
	}
	return states
}

// inKernel returns the kernel's lock on the first byte of the backing file.
func (f *fixture) inKernel() table.Type { return f.inKernelAt(0) }

func (f *fixture) inKernelAt(offset int64) table.Type {
	file, err := os.Open(f.path)
	f.must(err)
	defer file.Close()
	query := unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: 1}
	f.must(unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &query))
	return table.Type(query.Type)
}
