package shm

import (
	"errors"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestDeprecatedNamesStillWork(t *testing.T) {
	tbl := openTable(t)
	taker := func(group uint64) *Owner {
		o := tbl.NewOwner(Identity{PID: os.Getpid(), Mount: 77, Group: group, Family: 1})
		t.Cleanup(o.Close)
		return o
	}
	parent, child := taker(1), taker(2)
	ask := func(o *Owner, hooks *Hooks) error {
		return o.Lock(ctx, Request{Range: Range{0, 9}, Type: Write, Scope: ByBoth, Hooks: hooks})
	}
	must(t, ask(parent, &Hooks{Mark: func() uint32 { return 42 }}))
	if err := ask(child, nil); !errors.Is(err, unix.EAGAIN) || tbl.Empty() {
		t.Fatalf("without Inherits: %v", err)
	}
	if _, err := tbl.Access(ctx, Range{0, 0}, Read, func(_ Lock, mark uint32, abandoned bool) bool { return mark != 42 || abandoned }); !errors.Is(err, unix.EAGAIN) {
		t.Fatalf("an access: %v", err)
	}
	must(t, ask(child, &Hooks{Inherits: func(_ int, _ time.Duration, mark uint32) bool { return mark == 42 }}))
	child.Close()
	if !parent.Flush(Abandoned) {
		t.Fatal("the parent holds nothing")
	}
	must(t, ask(taker(3), nil))
	if held, err := tbl.Held(ctx, Range{0, Infinity}, false); err != nil || len(held) != 1 || held[0].Group != 3 {
		t.Fatalf("held: %+v, %v", held, err)
	}
}

// A program outside the module cannot name the types of these arguments, but it can write their values.
func TestTheMountsSideStillWorks(t *testing.T) {
	tbl := openTable(t)
	host := tbl.Host(struct{ Dev, Birth uint32 }{Dev: 77})
	taker := host.NewTaker(Identity{PID: os.Getpid(), Group: 1, Family: 2}, 1)
	defer taker.Close()
	must(t, taker.o.Lock(ctx, Request{Range: Range{3, 9}, Type: Write}))
	held, err := host.Held(Range{0, Infinity}, false)
	if err != nil || len(held) != 1 || held[0].Range != (Range{3, 9}) || held[0].Mount != 77 || !held[0].Classic {
		t.Fatalf("held: %+v, %v", held, err)
	}
	others, err := taker.Others(Range{0, Infinity}, 0)
	if err != nil || len(others) != 0 || host.Count() != 1 || host.Empty() || !host.Holds(false) || !taker.Flush(0) {
		t.Fatalf("others: %+v, %v; count %d", others, err, host.Count())
	}
}
