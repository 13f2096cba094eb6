package locks

import (
	"context"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/rlfs/rlfs/internal/table"
)

func TestWhatACloseMakesOfATaker(t *testing.T) {
	for name, c := range map[string]struct {
		owner    string
		unlocks  bool // before the close
		byTaker  bool
		want     []takerState
		inKernel table.Type
	}{
		"by another process":      {owner: "auto", want: []takerState{active}, inKernel: table.Write},
		"by the taker":            {owner: "auto", byTaker: true, want: []takerState{orphaned}, inKernel: table.Write},
		"after an unlock":         {owner: "auto", byTaker: true, unlocks: true, inKernel: table.Unlock},
		"description ownership":   {owner: "description", byTaker: true, want: []takerState{orphaned}, inKernel: table.Write},
		"process ownership":       {owner: "process", byTaker: true, inKernel: table.Unlock},
		"process, by another one": {owner: "process", want: []takerState{active}, inKernel: table.Write},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, c.owner)
			pid, fh := f.process(), f.open()
			f.expect(f.lock(pid, fh, table.Write), fuse.OK)
			if c.unlocks {
				f.expect(f.lock(pid, fh, table.Unlock), fuse.OK)
			}
			if !c.byTaker {
				pid = f.process()
			}
			f.closeDescriptor(pid, fh)
			if got := f.states(fh); !slices.Equal(got, c.want) || f.inKernel() != c.inKernel {
				t.Fatalf("takers %v, and %v in the kernel", got, f.inKernel())
			}
		})
	}
}

func TestAnOrphanedLockPassesToItsDescriptionAlone(t *testing.T) {
	f := newFixture(t, "auto")
	parent, child, shared := f.process(), f.process(), f.open()
	f.expect(f.lock(parent, shared, table.Write), fuse.OK)
	f.expect(f.lock(child, shared, table.Write), fuse.EAGAIN)
	f.closeDescriptor(parent, shared)
	f.expect(f.lock(child, f.open(), table.Write), fuse.EAGAIN)
	f.expect(f.lock(child, shared, table.Write), fuse.OK)
	// The parent's lock_owner may be a new process's by now, which must not get the child's lock.
	f.expect(f.lock(parent, shared, table.Write), fuse.EAGAIN)
	if got := f.states(shared); !slices.Equal(got, []takerState{orphaned, active, active}) {
		t.Fatal(got)
	}
}

func TestARequestWaitsForAReleaseThatWasReadBeforeIt(t *testing.T) {
	f := newFixture(t, "auto")
	holder, first, next, second := f.process(), f.open(), f.process(), f.open()
	f.expect(f.lock(holder, first, table.Write), fuse.OK)
	f.closeDescriptor(holder, first)
	f.Releasing(first)

	// One that did not wait would be refused before it could be interrupted.
	interrupted, cancel := context.WithCancel(t.Context())
	cancel()
	if err := f.WaitForReleases(interrupted, f.node); err != context.Canceled {
		t.Fatal(err)
	}
	f.must(f.WaitForReleases(interrupted, f.node+1))
	f.expect(f.ask(interrupted, f.request(next, second, table.Write, table.Range{}), false, func() {}), fuse.EINTR)
	f.release(first)
	f.expect(f.lock(next, second, table.Write), fuse.OK)
}

func TestACloseLeavesAnotherThreadsWaitAlone(t *testing.T) {
	for _, owner := range []string{"auto", "process"} {
		f := newFixture(t, owner)
		holder, first, waiter, second := f.process(), f.open(), f.process(), f.open()
		f.expect(f.lock(holder, first, table.Write), fuse.OK)
		answer := f.wait(t.Context(), waiter, second)
		f.closeDescriptor(waiter, second)
		f.release(first)
		f.expect(<-answer, fuse.OK)
	}
}

func TestAnInterruptedWaitLeavesNothing(t *testing.T) {
	f := newFixture(t, "auto")
	holder, first := f.process(), f.open()
	f.expect(f.lock(holder, first, table.Write), fuse.OK)
	ctx, interrupt := context.WithCancel(t.Context())
	answer := f.wait(ctx, f.process(), f.open())
	interrupt()
	f.expect(<-answer, fuse.EINTR)
	f.release(first)
	if got := f.inKernel(); got != table.Unlock {
		t.Fatal(got)
	}
	f.expect(f.lock(f.process(), f.open(), table.Write), fuse.OK)
}

func TestTheKernelLockOutlastsTheDescriptionThatItWasTakenOn(t *testing.T) {
	f := newFixture(t, "auto")
	first, second := f.open(), f.open()
	f.expect(f.lock(f.process(), first, table.Read), fuse.OK)
	f.expect(f.lock(f.process(), second, table.Read), fuse.OK)
	f.release(first)
	if got := f.inKernel(); got != table.Read {
		t.Fatal("with one reader left:", got)
	}
	f.release(second)
	if got := f.inKernel(); got != table.Unlock || len(f.Manager.open.files)+len(f.Manager.open.descriptions)+len(f.closing.all()) != 0 {
		t.Fatalf("with none: %v, files %v, descriptions %v", got, f.Manager.open.files, f.Manager.open.descriptions)
	}
}
