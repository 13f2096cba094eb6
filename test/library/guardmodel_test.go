package library_test

import (
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/test/internal/kit"
)

// A route is one of the ways in which a File reaches its locks.
type route struct {
	name              string
	mirrored, mounted bool
	apart             bool // it cannot join the mount's tables
}

var routes = []route{
	{name: "plain"},
	{name: "mirrored", mirrored: true},
	{name: "in a mount's table", mounted: true},
	{name: "mirrored on a mount", mirrored: true, mounted: true},
	{name: "through a mount", mounted: true, apart: true},
}

// onEachRoute runs a test with a function that opens one file by that route.
func onEachRoute(t *testing.T, test func(t *testing.T, w *kit.World, r route, opens func() *rllock.File), mountFlags ...string) {
	for _, r := range routes {
		t.Run(r.name, func(t *testing.T) {
			w := kit.New(t)
			w.Fast = true
			dir := w.Dir
			if r.mounted {
				dir = w.Mount(mountFlags...).Dir
			}
			if r.apart {
				t.Setenv("RL_SHM_GROUP", strconv.Itoa(os.Getgid()))
			}
			test(t, w, r, func() *rllock.File {
				f := kit.Open(t, dir+"/file")
				if r.mirrored {
					kit.Must(t, f.Mirror())
				}
				return f
			})
		})
	}
}

// strengths has what one owner holds on each byte. The last stands for all beyond.
type strengths [testutil.Size + 1]int

const free, reading, writing = 0, 1, 2

func strengthsOf(spans ...rllock.Span) (s strengths) {
	for _, span := range spans {
		for b := range int64(len(s)) {
			if b >= span.Start && (span.Length == 0 || b < span.Start+span.Length) {
				s[b] = max(s[b], map[bool]int{true: reading, false: writing}[span.Shared])
			}
		}
	}
	return s
}

func (s strengths) conflictsWith(other strengths) bool {
	for b := range s {
		if s[b] != free && other[b] != free && max(s[b], other[b]) == writing {
			return true
		}
	}
	return false
}

func randomSpans(r *rand.Rand, count int) (spans []rllock.Span) {
	for range count {
		lk := testutil.RandomLock(r)
		spans = append(spans, rllock.Span{Start: lk.Start, Length: lk.Len, Shared: lk.Type != unix.F_WRLCK})
	}
	return spans
}

// A modelled is a Guard of a File, or with a nil Guard the File itself.
type modelled struct {
	file  *rllock.File
	guard *rllock.Guard
	held  strengths
}

type model []*modelled

// union returns the strongest lock on each byte, of all owners but one.
func (m model) union(except *modelled) (all strengths) {
	for _, owner := range m {
		for b := range all {
			if owner != except {
				all[b] = max(all[b], owner.held[b])
			}
		}
	}
	return all
}

// seenBy returns what a query finds on each byte.
func seenBy(t *testing.T, query func(*unix.Flock_t) error) (s strengths) {
	for b := range s {
		lk := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(b), Len: 1}
		kit.Must(t, query(&lk))
		s[b] = map[int16]int{unix.F_UNLCK: free, unix.F_RDLCK: reading, unix.F_WRLCK: writing}[lk.Type]
	}
	return s
}

func TestGuardsAgainstAModel(t *testing.T) {
	onEachRoute(t, func(t *testing.T, w *kit.World, route route, opens func() *rllock.File) {
		r := testutil.Random(t)
		const files = 2
		owners := model{{file: opens()}, {file: opens()}}
		onlooker := opens()
		outsider, err := os.Open(w.Dir + "/file")
		kit.Must(t, err)
		defer outsider.Close()
		for step := range testutil.Scale(1500, 100_000) {
			own := owners[r.IntN(files)]
			switch dice := r.IntN(100); {
			case dice < 50:
				spans := randomSpans(r, 1+r.IntN(1+r.IntN(6)))
				guard, err := own.file.TryAcquire(spans...)
				if want := !strengthsOf(spans...).conflictsWith(owners.union(nil)); err != nil || want != (guard != nil) {
					t.Fatalf("step %d: %+v gave %v and %v beside %v", step, spans, guard, err, owners.union(nil))
				}
				if guard != nil {
					owners = append(owners, &modelled{own.file, guard, strengthsOf(spans...)})
				}
			case dice < 85 && len(owners) > files:
				at := files + r.IntN(len(owners)-files)
				kit.Must(t, owners[at].guard.Release())
				owners = slices.Delete(owners, at, at+1)
			case dice < 98:
				kit.Must(t, own.file.Unlock(0, 0))
				own.held = strengths{}
				span := randomSpans(r, 1)[0]
				try := map[bool]func(int64, int64) (bool, error){true: own.file.TryRLock, false: own.file.TryLock}[span.Shared]
				got, err := try(span.Start, span.Length)
				if want := !strengthsOf(span).conflictsWith(owners.union(own)); err != nil || got != want {
					t.Fatalf("step %d: the File's own %+v gave %v and %v beside %v", step, span, got, err, owners.union(own))
				}
				if got {
					own.held = strengthsOf(span)
				}
			default:
				kit.Must(t, own.file.Close())
				owners = slices.DeleteFunc(owners, func(o *modelled) bool { return o.file == own.file && o != own })
				*own = modelled{file: opens()}
			}
			if step%25 != 0 {
				continue
			}
			if got := seenBy(t, func(lk *unix.Flock_t) error { return onlooker.Fcntl(unix.F_GETLK, lk) }); got != owners.union(nil) {
				t.Fatalf("step %d: another File sees\n%v, want\n%v", step, got, owners.union(nil))
			}
			inKernel := seenBy(t, func(lk *unix.Flock_t) error { return unix.FcntlFlock(outsider.Fd(), unix.F_OFD_GETLK, lk) })
			if (route.mirrored || route.apart) && inKernel != owners.union(nil) {
				t.Fatalf("step %d: the kernel has\n%v, want\n%v", step, inKernel, owners.union(nil))
			}
		}
		w.Check()
	})
}
