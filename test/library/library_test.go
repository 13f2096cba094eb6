// Package library_test checks the rules of rllock between processes.
package library_test

import (
	"fmt"
	"testing"

	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestMain(m *testing.M) { kit.Main(m) }

func opened(w *kit.World) *kit.Peer { return w.Peer().Do("open f %s/file", w.Dir) }

func by(lock string, p *kit.Peer) string { return fmt.Sprintf("%s by %d", lock, p.PID) }

func TestUnlockingTheMiddleLeavesTwoRanges(t *testing.T) {
	w := kit.New(t)
	a, b := opened(w).Do("lock f w 50 150; lock f u 100 50"), opened(w)
	b.Expect(by("w 50 50", a), "query f w 0 0")
	b.Expect("free", "query f w 100 50")
	b.Expect(by("w 150 50", a), "query f w 100 0")
}

func TestClosingASecondOpenKeepsTheLock(t *testing.T) {
	w := kit.New(t)
	a := opened(w).Do("lock f w 0 0; open g %s/file; kopen k %[1]s/file", w.Dir)
	a.Expect("EAGAIN", "lock g r 0 1")
	a.Do("lock g u 0 0; close g; close k")
	opened(w).Expect("EAGAIN", "lock f r 0 1")
}

// coOwned runs a test with a lock that Dup, and then Fork, has given a co-owner.
func coOwned(t *testing.T, lock string, test func(first, second *kit.Peer, name string, outsider *kit.Peer)) {
	for _, how := range []string{"dup", "fork"} {
		t.Run(how, func(t *testing.T) {
			w := kit.New(t)
			first := opened(w).Do("lock f %s", lock)
			if how == "dup" {
				test(first, first.Do("dup f g"), "g", opened(w))
			} else {
				test(first, first.Spawn("fork"), "0", opened(w))
			}
			w.Check()
		})
	}
}

func TestOneOwnerLettingGoLeavesTheOthersLock(t *testing.T) {
	for _, letGo := range []string{"lock f u 0 0", "lock f r 0 10", "close f"} {
		t.Run(letGo, func(t *testing.T) {
			coOwned(t, "w 0 10", func(first, second *kit.Peer, name string, outsider *kit.Peer) {
				first.Do("%s", letGo)
				outsider.Expect(by("w 0 10", second), "query f r 0 0")
				second.Do("lock %s u 0 0", name)
				outsider.Do("lock f r 0 10")
			})
		})
	}
}

func TestUpgradeFailsBesideACoOwner(t *testing.T) {
	coOwned(t, "r 0 10", func(first, second *kit.Peer, name string, _ *kit.Peer) {
		first.Expect("EAGAIN", "lock f w 0 10")
		second.Do("close %s", name)
		first.Do("lock f w 0 10")
	})
}

func TestLaterLocksAreNotCoOwned(t *testing.T) {
	coOwned(t, "r 0 10", func(first, second *kit.Peer, name string, _ *kit.Peer) {
		first.Do("lock f w 20 10")
		second.Expect("EAGAIN", "lock %s r 20 1", name)
	})
}

func TestDup2ClosesItsTargetWithItsLocks(t *testing.T) {
	w := kit.New(t)
	a := opened(w).Do("lock f w 0 1; open g %s/other; lock g w 0 1", w.Dir)
	a.Do("dup2 f same %s; dup2 f h %s; close f", a.Ask("fd f"), a.Ask("fd g"))
	a.Expect("EBADF", "lock g w 0 1")
	b := opened(w).Do("open g %s/other; lock g w 0 1", w.Dir)
	b.Expect("EAGAIN", "lock f w 0 1")
	a.Do("close h")
	b.Do("lock f w 0 1")
}

func TestHeirsFindTheirDescriptors(t *testing.T) {
	for _, how := range []string{"fork", "exec"} {
		t.Run(how, func(t *testing.T) {
			w := kit.New(t)
			a := opened(w).Do("lock f w 0 10; open g %s/other; dup2 f h 77; close f", w.Dir)
			number := a.Ask("fd g")
			child, outsider := a.Spawn(how).Spawn("exec"), opened(w)
			if how == "fork" {
				a.Kill()
			}
			child.Expect(number, "fd 0")
			child.Expect("77", "fd 1")
			outsider.Expect(by("w 0 10", child), "query f r 0 0")
			outsider.Blocks("wait f w 0 0")
			child.Do("lock 0 w 0 0; lock 1 w 0 10; lock 1 u 0 0")
			outsider.Gets("ok")
			child.Do("close 0; close 1")
			outsider.Do("close f")
			w.ExpectNoTables()
		})
	}
}

func TestAGrandchildIsNoHeir(t *testing.T) {
	w := kit.New(t)
	a := opened(w).Do("lock f w 0 10")
	grandchild := a.Spawn("fork sh")
	a.Do("close f")
	grandchild.Do("open f %s/file", w.Dir).Expect("EAGAIN", "lock f w 0 1")
	if locks := w.Locks(); len(locks) != 1 || locks[0].Command != "sh" {
		t.Fatalf("want the shell's lock alone: %+v", locks)
	}
}

func TestWaiterWakes(t *testing.T) {
	for name, release := range map[string]func(*kit.Peer){
		"unlock":     func(p *kit.Peer) { p.Do("lock f u 0 0") },
		"downgrade":  func(p *kit.Peer) { p.Do("lock f r 0 0") },
		"close":      func(p *kit.Peer) { p.Do("close f") },
		"zombie":     (*kit.Peer).Kill,
		"plain exec": func(p *kit.Peer) { p.Spawn("plainexec") },
	} {
		t.Run(name, func(t *testing.T) {
			w := kit.New(t)
			holder, waiter := opened(w).Do("lock f w 0 0"), opened(w)
			waiter.Blocks("wait f r 5 1")
			release(holder)
			waiter.Gets("ok")
		})
	}
}

func TestWaitersAreServedOldestFirst(t *testing.T) {
	w := kit.New(t)
	line := []*kit.Peer{opened(w).Do("lock f w 0 10")}
	for i := range 6 {
		line = append(line, opened(w))
		line[i+1].Blocks("wait f w %d 5", 4-i%3)
	}
	for i, holder := range line[:6] {
		if i%2 == 0 {
			holder.Kill()
		} else {
			holder.Do("lock f u 0 0")
		}
		line[i+1].Gets("ok")
	}
}

func TestCycleOfThreeGetsOneEDEADLK(t *testing.T) {
	w := kit.New(t)
	for range testutil.Scale(5, 20) { // each round takes a second
		var ring []*kit.Peer
		for i := range 3 {
			ring = append(ring, w.Peer().Do("open mine %s/%d; open next %[1]s/%[3]d; lock mine w 0 0", w.Dir, i, (i+1)%3))
		}
		// All ask at once, and each closes its files after its answer.
		for _, p := range ring {
			p.Send("wait next w 0 0\nclose mine\nclose next")
		}
		answers := map[string]int{}
		for _, p := range ring {
			answers[p.Answer()]++
		}
		if answers["EDEADLK"] != 1 || answers["ok"] != 2 {
			t.Fatalf("answers: %v", answers)
		}
		for _, p := range ring {
			p.Reap()
		}
	}
	w.ExpectNoTables()
}

func TestDetectionCanBeSwitchedOff(t *testing.T) {
	w := kit.New(t)
	a, b := opened(w).Do("undetected; lock f w 0 1"), opened(w).Do("lock f w 1 1")
	a.Blocks("wait f w 1 1")
	b.Expect("timeout", "timed f 100 0 1")
	b.Do("close f")
	a.Gets("ok")
}

func TestFairReaderQueuesBehindAWriter(t *testing.T) {
	w := kit.New(t)
	first, writer, late := opened(w).Do("fair f; lock f r 0 10"), opened(w).Do("fair f"), opened(w).Do("fair f")
	writer.Blocks("wait f w 0 20")
	late.Do("lock f r 0 10; lock f u 0 0; wait f r 30 1; lock f u 0 0")
	first.Do("wait f r 10 5; wait f w 0 5")
	late.Blocks("wait f r 6 1")
	first.Do("lock f u 0 0")
	writer.Gets("ok")
	if w.Waiters(late.PID) != 1 {
		t.Fatal("the late reader is not waiting")
	}
	writer.Do("close f")
	late.Gets("ok")
}

// reader queues behind writer, who waits for first, who waits for reader.
func TestFairQueueMakesNoDeadlock(t *testing.T) {
	for _, last := range []string{"reader", "first"} {
		t.Run(last+" closes the cycle", func(t *testing.T) {
			w := kit.New(t)
			first, writer, reader := opened(w).Do("fair f; lock f r 0 1"), opened(w).Do("fair f"), opened(w).Do("fair f; lock f w 9 1")
			writer.Blocks("wait f w 0 1")
			if last == "reader" {
				first.Blocks("wait f w 9 1")
				reader.Send("wait f r 0 1")
			} else {
				reader.Blocks("wait f r 0 1")
				first.Send("wait f w 9 1")
			}
			for _, p := range []*kit.Peer{reader, first, writer} {
				p.Gets("ok")
				p.Do("close f")
			}
		})
	}
}

func TestTimedOutWaitHoldsNothing(t *testing.T) {
	w := kit.New(t)
	a, b := opened(w).Do("lock f w 0 0"), opened(w)
	b.Expect("timeout", "timed f 20 0 0")
	a.Do("close f")
	if locks := w.Locks(); len(locks) != 0 {
		t.Fatalf("left: %+v", locks)
	}
}
