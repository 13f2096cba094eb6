package rllock_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/shm"
)

var prefix = fmt.Sprintf("libtest%d", os.Getpid())

func TestMain(m *testing.M) {
	_ = os.Setenv("RL_SHM_PREFIX", prefix)
	status := m.Run()
	table.FlushTables()
	os.Exit(status)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string, flag int) *rllock.File {
	t.Helper()
	f, err := rllock.Open(path, flag|os.O_CREATE, 0o666)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

// bytesHeld is the naive model: what one owner has on each byte. The last stands for all beyond.
type bytesHeld [testutil.Size + 1]int16

type modelled struct {
	file *rllock.File
	held bytesHeld
}

func covered(lk unix.Flock_t) (from, to int) {
	if lk.Len == 0 {
		return int(lk.Start), testutil.Size + 1
	}
	return int(lk.Start), int(lk.Start + lk.Len)
}

func blocked(owners []*modelled, me *modelled, lk unix.Flock_t) bool {
	from, to := covered(lk)
	for b := from; b < to && lk.Type != unix.F_UNLCK; b++ {
		downgrade := lk.Type == unix.F_RDLCK && me.held[b] == unix.F_WRLCK
		for _, other := range owners {
			if theirs := other.held[b]; other != me && !downgrade && theirs != unix.F_UNLCK && (theirs == unix.F_WRLCK || lk.Type == unix.F_WRLCK) {
				return true
			}
		}
	}
	return false
}

func TestCoOwnershipAgainstAModel(t *testing.T) {
	r, path := testutil.Random(t), t.TempDir()+"/file"
	var owners []*modelled
	var nothing bytesHeld
	for b := range nothing {
		nothing[b] = unix.F_UNLCK
	}
	defer func() {
		for _, o := range owners {
			_ = o.file.Close()
		}
	}()
	for step := range testutil.Scale(20_000, 1_000_000) {
		at, dice := r.IntN(max(len(owners), 1)), r.IntN(100)
		switch {
		case len(owners) == 0 || dice < 3 && len(owners) < 6:
			f, err := rllock.Open(path, os.O_RDWR|os.O_CREATE, 0o666)
			must(t, err)
			owners = append(owners, &modelled{f, nothing})
		case dice < 8 && len(owners) < 6:
			f, err := owners[at].file.Dup()
			must(t, err)
			owners = append(owners, &modelled{f, owners[at].held})
		case dice < 11:
			target := owners[r.IntN(len(owners))]
			f, err := owners[at].file.Dup2(int(target.file.Fd()))
			must(t, err)
			*target = modelled{f, owners[at].held}
		case dice < 17:
			must(t, owners[at].file.Close())
			owners = slices.Delete(owners, at, at+1)
		default:
			me, lk := owners[at], testutil.RandomLock(r)
			want := blocked(owners, me, lk)
			if query := lk; lk.Type != unix.F_UNLCK {
				if must(t, me.file.Fcntl(unix.F_GETLK, &query)); (query.Type != unix.F_UNLCK) != want {
					t.Fatalf("step %d: query %+v gave %+v", step, lk, query)
				}
			}
			if err := me.file.Fcntl(unix.F_SETLK, &lk); want && !errors.Is(err, unix.EAGAIN) || !want && err != nil {
				t.Fatalf("step %d: %+v: got %v, and the model says blocked=%v", step, lk, err, want)
			}
			for from, to := covered(lk); from < to && !want; from++ {
				me.held[from] = lk.Type
			}
		}
	}
}

func TestRangesAreReadAsTheKernelReadsThem(t *testing.T) {
	dir := t.TempDir()
	holder, observer := open(t, dir+"/ours", os.O_RDWR), open(t, dir+"/ours", os.O_RDWR)
	kernel, kernelObserver := testutil.Open(t, dir+"/theirs", false), testutil.Open(t, dir+"/theirs", false)
	defer kernel.Close()
	defer kernelObserver.Close()
	must(t, errors.Join(holder.Truncate(100), unix.Ftruncate(kernel.FD, 100)))
	_, _ = holder.Seek(40, io.SeekStart)
	_, _ = unix.Seek(kernel.FD, 40, io.SeekStart)
	numbers := []int64{math.MinInt64, -101, -100, -41, -40, -1, 0, 1, 40, math.MaxInt64 - 100, math.MaxInt64 - 40, math.MaxInt64 - 1, math.MaxInt64}
	for whence := range int16(4) {
		for _, start := range numbers {
			for _, length := range numbers {
				lk := unix.Flock_t{Type: unix.F_WRLCK, Whence: whence, Start: start, Len: length}
				got, want := holder.Fcntl(unix.F_SETLK, &lk), kernel.Fcntl(unix.F_OFD_SETLK, &lk)
				ours, theirs := unix.Flock_t{Type: unix.F_WRLCK}, unix.Flock_t{Type: unix.F_WRLCK}
				must(t, errors.Join(observer.Fcntl(unix.F_GETLK, &ours), kernelObserver.Fcntl(unix.F_OFD_GETLK, &theirs)))
				if ours.Pid = theirs.Pid; !errors.Is(got, want) || ours != theirs {
					t.Errorf("%+v: got %v and %+v, the kernel %v and %+v", lk, got, ours, want, theirs)
				}
				must(t, errors.Join(holder.Unlock(0, 0), kernel.Fcntl(unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})))
			}
		}
	}
}

func TestMisuse(t *testing.T) {
	path, ctx := t.TempDir()+"/file", context.Background()
	f, reader, writer, closed := open(t, path, os.O_RDWR), open(t, path, os.O_RDONLY), open(t, path, os.O_WRONLY), open(t, path, os.O_RDWR)
	must(t, errors.Join(closed.Close(), f.Lock(ctx, 0, 10)))
	second := func(_ any, err error) error { return err }
	keeper := 0
	for !table.Keeps(keeper) {
		keeper++
	}
	var none *rllock.File
	for _, c := range []struct {
		err, is error
		says    string
	}{
		{closed.Lock(ctx, 0, 0), unix.EBADF, "already closed"},
		{closed.Close(), os.ErrClosed, "already closed"},
		{second(closed.Dup()), os.ErrClosed, "already closed"},
		{second(closed.Read(nil)), os.ErrClosed, "already closed"},
		{none.Unlock(0, 0), unix.EBADF, "already closed"},
		{new(rllock.File).Close(), unix.EBADF, "already closed"},
		{f.Fcntl(unix.F_SETLK, nil), unix.EINVAL, "nil"},
		{f.Fcntl(unix.F_GETFL, &unix.Flock_t{}), unix.EINVAL, "command"},
		{f.Fcntl(unix.F_SETLK, &unix.Flock_t{Type: 9}), unix.EINVAL, "type"},
		{f.Fcntl(unix.F_GETLK, &unix.Flock_t{Type: unix.F_UNLCK}), unix.EINVAL, "type"},
		{f.Fcntl(unix.F_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Whence: 7}), unix.EINVAL, "whence"},
		{f.Unlock(-1, 5), unix.EINVAL, "before the file"},
		{f.Unlock(5, math.MaxInt64), unix.EOVERFLOW, "largest offset"},
		{reader.Lock(ctx, 20, 1), unix.EBADF, "open for writing"},
		{writer.RLock(ctx, 20, 1), unix.EBADF, "open for reading"},
		{second(f.Dup2(-1)), unix.EBADF, "dup2"},
		{second(f.Dup2(1 << 30)), unix.EBADF, "dup2"},
		{second(f.Dup2(keeper)), unix.EBUSY, "keeps"},
		{rllock.Fork(nil), unix.EINVAL, "nil"},
		{rllock.Fork(exec.Command("/no/such/program")), os.ErrNotExist, "program"},
		{rllock.Fork(&exec.Cmd{Path: "/bin/true", ExtraFiles: slices.Repeat([]*os.File{os.Stdin}, 64)}), unix.EINVAL, "another file"},
		{rllock.Exec("/no/such/program", nil, nil), os.ErrNotExist, "program"},
	} {
		if !errors.Is(c.err, c.is) || !strings.Contains(fmt.Sprint(c.err), c.says) {
			t.Errorf("got %v, want %v that says %q", c.err, c.is, c.says)
		}
	}
	// None of it changed the lock, or left a co-owner that would stop this relock.
	lk := unix.Flock_t{Type: unix.F_WRLCK}
	if must(t, writer.Fcntl(unix.F_GETLK, &lk)); lk != (unix.Flock_t{Type: unix.F_WRLCK, Len: 10, Pid: int32(os.Getpid())}) {
		t.Errorf("the lock is now %+v", lk)
	}
	must(t, f.Fcntl(unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
}

func TestBadSettingsCreateNothing(t *testing.T) {
	for _, c := range [][2]string{{"RL_SHM_PREFIX", "a/b"}, {"RL_SHM_PREFIX", ".."}, {"RL_SHM_PREFIX", strings.Repeat("x", 300)}, {"RL_SHM_GROUP", "no such group"}} {
		t.Run(c[0], func(t *testing.T) {
			t.Setenv(c[0], c[1])
			path := t.TempDir() + "/file"
			_, err := rllock.Open(path, os.O_RDWR|os.O_CREATE, 0o666)
			if _, made := os.Stat(path); !errors.Is(err, unix.EINVAL) || !strings.Contains(err.Error(), c[0]) || made == nil {
				t.Fatalf("got %v, and stat gives %v", err, made)
			}
		})
	}
}

func TestTableLastsFromFirstLockToLastClose(t *testing.T) {
	prefix := "alone" + prefix // another test's table may still linger
	t.Setenv("RL_SHM_PREFIX", prefix)
	expect := func(when string, want int) {
		t.Helper()
		if tables, _ := filepath.Glob("/dev/shm/" + prefix + "*"); len(tables) != want {
			t.Fatalf("%s: tables %v", when, tables)
		}
	}
	f := open(t, t.TempDir()+"/file", os.O_RDWR)
	must(t, errors.Join(f.Unlock(0, 0), f.Fcntl(unix.F_GETLK, &unix.Flock_t{Type: unix.F_WRLCK})))
	expect("after open, unlock and query", 0)
	must(t, f.Lock(context.Background(), 0, 1))
	duplicate, err := f.Dup()
	must(t, errors.Join(err, f.Close()))
	expect("while a copy is open", 1)
	must(t, duplicate.Close())
	expect("after the last close", 0)
}

func TestReadsWritesAndSeeks(t *testing.T) {
	f := open(t, t.TempDir()+"/file", os.O_RDWR)
	_, err := f.WriteString("hello, world")
	must(t, err)
	duplicate, err := f.Dup()
	must(t, err)
	defer duplicate.Close()
	_, err = duplicate.Seek(7, io.SeekStart)
	must(t, err)
	if rest, err := io.ReadAll(f); string(rest) != "world" || err != nil {
		t.Fatalf("read %q, %v", rest, err)
	}
}

func TestImportsNeitherFUSENorCobraNorC(t *testing.T) {
	deps, err := exec.Command("go", "list", "-deps", ".").Output()
	must(t, err)
	for _, unwanted := range []string{"go-fuse", "cobra", "runtime/cgo"} {
		if strings.Contains(string(deps), unwanted) {
			t.Errorf("rllock depends on %s", unwanted)
		}
	}
}

func TestMirroredFilesOfOneDescriptorKeepTheirOwnKernelLocks(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "file"))
	must(t, err)
	defer file.Close()
	var readers [2]*rllock.File
	for i := range readers {
		readers[i], err = rllock.FromFile(file)
		must(t, err)
		defer readers[i].Close()
		must(t, readers[i].Mirror())
		must(t, readers[i].RLock(t.Context(), 0, 1))
	}
	must(t, readers[0].Unlock(0, 0))
	if err := unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err != unix.EAGAIN {
		t.Errorf("a kernel lock beside the second reader: %v", err)
	}
}

func TestFromFileAndForkWithRefuseWhatIsClosed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	closed := open(t, path, os.O_RDWR)
	must(t, closed.Close())
	file, err := os.Open(path)
	must(t, err)
	reader, err := rllock.FromFile(file)
	must(t, err)
	defer reader.Close()
	must(t, file.Close())
	_, ofNil := rllock.FromFile(nil)
	_, ofClosed := rllock.FromFile(file)
	_, query := closed.Blocker(0, 0)
	for i, c := range [][2]error{
		{ofNil, unix.EINVAL},
		{ofClosed, os.ErrClosed},
		{query, os.ErrClosed},
		{reader.Lock(t.Context(), 0, 0), unix.EBADF},
		{rllock.ForkWith(exec.Command("true"), reader, closed), os.ErrClosed},
		{rllock.ForkWith(exec.Command("true"), nil), os.ErrClosed},
	} {
		if !errors.Is(c[0], c[1]) {
			t.Errorf("case %d: got %v, want %v", i, c[0], c[1])
		}
	}
}

func TestEndedWaitNamesTheHolderAndMatchesErrorAndCause(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	must(t, open(t, path, os.O_RDWR).Lock(t.Context(), 5, 10))
	ctx, cancel := context.WithTimeoutCause(t.Context(), 50*time.Millisecond, io.EOF)
	defer cancel()
	f := open(t, path, os.O_RDWR)
	must(t, f.Lock(t.Context(), 99, 1))
	err := f.RLock(ctx, 0, 0)
	if !errors.Is(err, io.EOF) || !errors.Is(err, context.DeadlineExceeded) || !os.IsTimeout(err) ||
		!strings.Contains(err.Error(), fmt.Sprint("process ", os.Getpid())) || !strings.HasSuffix(err.Error(), "write lock on 5+10") {
		t.Error(err)
	}
}

func TestForkKeepAliveLastsUntilTheLastDescendantHasGone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	given, other := open(t, path, os.O_RDWR), open(t, path, os.O_RDWR)
	must(t, given.Lock(t.Context(), 0, 1))
	input, end, err := os.Pipe()
	must(t, err)
	defer input.Close()
	defer end.Close()
	// A background job loses standard input, and any number from 3 on may be a File's. So the pipe comes as standard output.
	child := exec.Command("sh", "-c", "cat <&1 >/dev/null &")
	child.Stdout = input
	must(t, rllock.ForkKeepAlive(child, given))
	must(t, child.Wait())
	must(t, given.Close())

	err = other.Fcntl(unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Len: 1})
	if conflict, is := errors.AsType[*shm.Conflict](err); !is || conflict.Blocker.Type != shm.Write {
		t.Fatalf("while a grandchild lives: %v", err)
	}
	must(t, end.Close())
	must(t, other.Lock(t.Context(), 0, 1))
}
