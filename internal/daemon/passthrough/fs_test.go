package passthrough

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/passthrough/attrs"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/inodes"
	"github.com/rlfs/rlfs/internal/daemon/passthrough/source"
)

// notified is a kernel that only records what it is told.
type notified struct {
	Kernel
	dropped []uint64
}

func (*notified) Yield() {}

func (*notified) Offers(uint64) bool { return false }

func (k *notified) DropAttributes(node uint64) { k.dropped = append(k.dropped, node) }

// A bench is a filesystem without a mount: the test makes the kernel's requests, as a caller that cannot be seen.
type bench struct {
	*FS
	t      *testing.T
	dir    string
	kernel *notified
}

func newBench(t *testing.T, names ...string) *bench {
	b := &bench{t: t, dir: t.TempDir(), kernel: &notified{}}
	for _, name := range names {
		b.must(errors.Join(os.MkdirAll(filepath.Dir(b.dir+"/"+name), 0o755), os.WriteFile(b.dir+"/"+name, []byte(name), 0o644)))
	}
	root, err := unix.Open(b.dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	b.must(err)
	b.FS, err = New(Config{Root: root, Kernel: b.kernel, Log: slog.New(slog.DiscardHandler), Enforced: func(path string) bool { return filepath.Ext(path) == ".m" }})
	b.must(err)
	t.Cleanup(b.Close)
	return b
}

func (b *bench) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func header(node uint64) fuse.InHeader {
	return fuse.InHeader{NodeId: node, Caller: fuse.Caller{Owner: fuse.Owner{Uid: 12345}}}
}

func (b *bench) lookUp(names ...string) uint64 {
	b.t.Helper()
	out := fuse.EntryOut{NodeId: fuse.FUSE_ROOT_ID}
	for _, name := range names {
		if code := b.Lookup(nil, new(header(out.NodeId)), name, &out); !code.Ok() {
			b.t.Fatal(name, code)
		}
	}
	return out.NodeId
}

func (b *bench) expectOpens(node uint64, want ...unix.Errno) {
	b.t.Helper()
	for i, errno := range want {
		if code := b.Open(nil, &fuse.OpenIn{InHeader: header(node)}, &fuse.OpenOut{}); code != fuse.Status(errno) {
			b.t.Fatalf("open %d: got %v, want %v", i, code, errno)
		}
	}
}

func TestOneFileIsOneNodeAndANewFileAnother(t *testing.T) {
	b := newBench(t, "a")
	b.must(os.Link(b.dir+"/a", b.dir+"/b"))
	first := b.lookUp("a")
	if b.lookUp("b") != first {
		t.Fatal("a hard link has a node of its own")
	}
	b.must(os.Remove(b.dir + "/b"))
	b.expectOpens(first, unix.ESTALE, 0) // by the name that is left
	b.must(errors.Join(os.Remove(b.dir+"/a"), os.WriteFile(b.dir+"/a", nil, 0o644)))
	if b.lookUp("a") == first {
		t.Fatal("a new file has the old one's node")
	}
}

func TestOnANetworkSourceAHeldInodeNumberCanPassToANewFile(t *testing.T) {
	b := newBench(t, "dir/f")
	b.Source.Type = unix.NFS_SUPER_MAGIC
	b.expectOpens(b.lookUp("dir", "f"), 0)
	for _, old := range []*inodes.Node{b.Nodes.Get(b.lookUp("dir", "f")), b.Nodes.Get(b.lookUp("dir"))} {
		st, err := source.StatAt(unix.AT_FDCWD, b.dir+"/"+b.Nodes.Path(old.ID), 0)
		b.must(err)
		found := &inodes.LookupResult{Dentry: b.Nodes.Dentries(old)[0], Stat: st, Created: true}
		b.Source.Type = unix.EXT4_SUPER_MAGIC
		if b.Nodes.Add(found) != old {
			t.Fatal("the node has no descriptor")
		}
		b.Source.Type = unix.NFS_SUPER_MAGIC
		if b.Nodes.Add(found) == old {
			t.Fatal("a new file has the old one's node")
		}
	}
}

func TestAChangeOfRightsMakesTheKernelCheckAgain(t *testing.T) {
	for _, changed := range []string{"dir/f", "dir"} {
		b := newBench(t, "dir/f")
		node := b.lookUp("dir", "f")
		b.expectOpens(node, 0)
		b.must(os.Chmod(b.dir+"/"+changed, 0o700))
		if b.expectOpens(node, unix.ESTALE, 0); len(b.kernel.dropped) != 1 {
			t.Fatalf("%s: the kernel was told of %v", changed, b.kernel.dropped)
		}
	}
}

func TestAGrantDropsAttributesAfterAnyChangeHoweverSoon(t *testing.T) {
	b := newBench(t, "f")
	var out fuse.OpenOut
	b.Open(nil, &fuse.OpenIn{InHeader: header(b.lookUp("f"))}, &out)
	h, name := b.Handles.Get(out.Fh), b.dir+"/f"
	drops := func() bool {
		b.kernel.dropped = nil
		h.Refresh(false, func() {})
		return len(b.kernel.dropped) > 0
	}
	file, err := os.OpenFile(name, os.O_RDWR, 0)
	b.must(err)
	defer file.Close()
	changes := map[string]func() error{
		"overwrite":      func() error { _, err := file.WriteAt([]byte("x"), 0); return err },
		"size and back":  func() error { return errors.Join(file.Truncate(0), file.Truncate(1)) },
		"mode and back":  func() error { return errors.Join(file.Chmod(0o600), file.Chmod(0o644)) },
		"links and back": func() error { return errors.Join(os.Link(name, name+"2"), os.Remove(name+"2")) },
		"invalidation":   func() error { h.Node.Attrs.Invalidate(); return nil },
	}
	for range 100 {
		for what, change := range changes {
			b.must(change())
			if !drops() {
				t.Fatalf("%s: the kernel keeps the old attributes", what)
			}
			st, err := source.Stat(h.FD())
			b.must(err)
			if b.Source.HasFineTimes() && b.Source.IsLocal(h.Node.Inode) && !attrs.VersionOf(&st).IsInSeconds() && drops() {
				t.Fatalf("%s: a second grant drops them again", what)
			}
		}
	}
}

func TestAFileStaysEnforcedAfterTheKernelForgetsIt(t *testing.T) {
	b := newBench(t, "a.m", "other")
	b.must(os.Link(b.dir+"/a.m", b.dir+"/link"))
	b.Forget(b.lookUp("a.m"), 1)
	if !b.Nodes.IsEnforced(b.lookUp("link")) || b.Nodes.IsEnforced(b.lookUp("other")) {
		t.Fatal("the wrong files are enforced")
	}
}

func TestAListingResumesWhereverTheKernelStopped(t *testing.T) {
	want := []string{".", ".."}
	for i := range 2000 {
		want = append(want, fmt.Sprint("entry-", i))
	}
	b := newBench(t, want[2:]...)
	var out fuse.OpenOut
	b.OpenDir(nil, &fuse.OpenIn{InHeader: header(fuse.FUSE_ROOT_ID)}, &out)
	h := b.Handles.Get(out.Fh)
	for range 2 { // the second time after a rewind
		var got []string
		for offset, more := uint64(0), true; more; {
			var entries []fuse.DirEntry
			b.must(h.List(offset, func(e fuse.DirEntry) bool { entries = append(entries, e); return true }))
			more = len(entries) > 0
			for _, e := range entries[:min(len(entries), 1+len(got)%97)] {
				got, offset = append(got, e.Name), e.Off
			}
		}
		if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
			t.Fatalf("listed %d of %d entries", len(got), len(want))
		}
	}
}

func TestAmongManyGrantsOnlyAFileThatIsOftenAskedForIsCached(t *testing.T) {
	b := newBench(t, "lock", "f")
	var opened fuse.OpenOut
	b.Open(nil, &fuse.OpenIn{InHeader: header(b.lookUp("lock"))}, &opened)
	isCachedAfterGrants := func(grants int) bool {
		for range grants {
			b.Handles.Get(opened.Fh).Cache().RefreshOthers(func() {})
		}
		var out fuse.EntryOut
		if code := b.Lookup(nil, new(header(fuse.FUSE_ROOT_ID)), "f", &out); !code.Ok() {
			t.Fatal(code)
		}
		return out.AttrTimeout() > 0 || out.EntryTimeout() > 0
	}
	if isCachedAfterGrants(5000) {
		t.Fatal("one lookup has made each further grant compare the file")
	}
	for range 100 {
		if isCachedAfterGrants(0) {
			return
		}
	}
	t.Fatal("a file that is asked for all the time is never cached")
}
