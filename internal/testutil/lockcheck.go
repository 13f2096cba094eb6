// Package testutil has what the tests of several packages share: seeded randomness, a comparison
// with the kernel's OFD locks, a check of released JSON, and a private /dev/shm. Only tests import
// it.
package testutil

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"
)

// Descriptor is one descriptor of the file under test.
type Descriptor interface {
	// Fcntl takes unix.F_OFD_SETLK or unix.F_OFD_GETLK.
	Fcntl(cmd int, lk *unix.Flock_t) error
	Dup() Descriptor
	Close()
}

// Kernel is a real descriptor. With Classic, it makes classic calls in place of OFD ones.
type Kernel struct {
	FD      int
	Classic bool
}

// Open opens or creates a file.
func Open(t testing.TB, path string, classic bool) Kernel {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC, 0o666)
	if err != nil {
		t.Fatal(err)
	}
	return Kernel{fd, classic}
}

// Fcntl implements Descriptor.
func (k Kernel) Fcntl(cmd int, lk *unix.Flock_t) error {
	if k.Classic {
		cmd = map[int]int{unix.F_OFD_SETLK: unix.F_SETLK, unix.F_OFD_GETLK: unix.F_GETLK}[cmd]
	}
	return unix.FcntlFlock(uintptr(k.FD), cmd, lk)
}

// Dup implements Descriptor.
func (k Kernel) Dup() Descriptor {
	k.FD, _ = unix.FcntlInt(uintptr(k.FD), unix.F_DUPFD_CLOEXEC, 0)
	return k
}

// Close implements Descriptor.
func (k Kernel) Close() { _ = unix.Close(k.FD) }

// Soak reports whether the long form of the tests is wanted.
func Soak() bool { return os.Getenv("RLFS_SOAK") != "" }

// Scale returns quick, or long in a soak.
func Scale(quick, long int) int {
	if Soak() {
		return long
	}
	return quick
}

// Random returns a generator with the seed $RLFS_SEED, or 1.
func Random(t testing.TB) *rand.Rand {
	seed, err := strconv.ParseUint(os.Getenv("RLFS_SEED"), 10, 64)
	if err != nil {
		seed = 1
	}
	t.Logf("RLFS_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

// Size is the number of bytes on which RandomLock's ranges begin and end.
const Size = 48

// RandomLock returns a lock or unlock of a few bytes, or now and then to infinity.
func RandomLock(r *rand.Rand) unix.Flock_t {
	lk := unix.Flock_t{Type: []int16{unix.F_RDLCK, unix.F_WRLCK, unix.F_UNLCK}[r.IntN(3)], Start: r.Int64N(Size)}
	if r.IntN(12) != 0 {
		lk.Len = 1 + r.Int64N(min(Size-lk.Start, 10))
	}
	return lk
}

// Compare makes the same random calls on the file under test and, as OFD
// calls, on a plain file. It returns the first difference.
func Compare(t testing.TB, steps int, open func() Descriptor) error {
	type pair struct{ got, want Descriptor }
	r := Random(t)
	plain := t.TempDir() + "/plain"
	var pairs []pair
	defer func() {
		for _, p := range pairs {
			p.got.Close()
			p.want.Close()
		}
	}()
	for step := range steps {
		at := r.IntN(max(len(pairs), 1))
		dice := r.IntN(100)
		switch {
		case len(pairs) == 0 || dice < 4 && len(pairs) < 8:
			pairs = append(pairs, pair{open(), Open(t, plain, false)})
		case dice < 6 && len(pairs) < 8:
			pairs = append(pairs, pair{pairs[at].got.Dup(), pairs[at].want.Dup()})
		case dice < 10:
			pairs[at].got.Close()
			pairs[at].want.Close()
			pairs = append(pairs[:at], pairs[at+1:]...)
		default:
			if err := compareCall(pairs[at].got, pairs[at].want, RandomLock(r), dice < 45); err != nil {
				return fmt.Errorf("step %d: %w", step, err)
			}
		}
	}
	return nil
}

func compareCall(got, want Descriptor, lk unix.Flock_t, query bool) error {
	mine := lk
	theirs := lk
	if !query || lk.Type == unix.F_UNLCK {
		gotErr := got.Fcntl(unix.F_OFD_SETLK, &mine)
		wantErr := want.Fcntl(unix.F_OFD_SETLK, &theirs)
		if !errors.Is(gotErr, wantErr) {
			return fmt.Errorf("set %+v: got %v, the kernel %v", lk, gotErr, wantErr) //nolint:errorlint // either may be nil
		}
		return nil
	}
	if err := errors.Join(got.Fcntl(unix.F_OFD_GETLK, &mine), want.Fcntl(unix.F_OFD_GETLK, &theirs)); err != nil {
		return err
	}
	// The kernel names any blocker and rlfs the lowest, so their starts bound
	// each other; and the kernel must know a blocker at each end of rlfs's.
	agree := (mine.Type == unix.F_UNLCK) == (theirs.Type == unix.F_UNLCK)
	if agree && mine.Type != unix.F_UNLCK {
		agree = mine.Start < theirs.Start || mine.Start == theirs.Start && (mine.Type == unix.F_RDLCK || mine.Len == theirs.Len) && mine.Type == theirs.Type
		for _, at := range []int64{mine.Start, mine.Start + max(mine.Len, 1) - 1} {
			probe := unix.Flock_t{Type: lk.Type, Start: at, Len: 1}
			agree = agree && want.Fcntl(unix.F_OFD_GETLK, &probe) == nil && probe.Type == mine.Type
		}
	}
	if !agree {
		return fmt.Errorf("query %+v: got %+v, the kernel %+v", lk, mine, theirs)
	}
	return nil
}
