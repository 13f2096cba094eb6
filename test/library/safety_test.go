package library_test

import (
	"fmt"
	"os"
	"regexp"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestWithoutPidfdsTheLivingAndTheDeadAreTheSame(t *testing.T) {
	for _, errno := range []unix.Errno{unix.ENOSYS, unix.EPERM, unix.EINVAL, unix.ESRCH} {
		for confined := range 2 {
			w := kit.New(t)
			pair := []*kit.Peer{w.Peer(), w.Peer()}
			pair[confined] = pair[confined].Spawn(fmt.Sprint("confine ", int(errno)))
			holder, other := pair[0].Do("open f %s/file; lock f w 0 0", w.Dir), pair[1].Do("open f %s/file", w.Dir)
			other.Expect("EAGAIN", "lock f w 0 0")
			other.Blocks("wait f w 0 0")
			holder.Kill()
			other.Gets("ok")
		}
	}
}

func TestStoppedWaiterKeepsNobodyOut(t *testing.T) {
	for _, scene := range []string{"in line", "overlapping", "newcomer", "holder killed", "fair"} {
		t.Run(scene, func(t *testing.T) {
			w := kit.New(t)
			holder, first, second := opened(w).Do("lock f r 0 10"), opened(w), opened(w)
			first.Blocks("wait f w 0 10")
			if wait := map[string]string{"in line": "w 0 10", "overlapping": "w 5 10", "holder killed": "w 0 10"}[scene]; wait != "" {
				second.Blocks("wait f %s", wait)
			}
			first.Signal(unix.SIGSTOP)
			kit.Until(t, "it has stopped", func() bool { stat, _ := proc.ReadStat(first.PID); return stat.State == 'T' })
			switch scene {
			case "holder killed":
				holder.Kill()
			case "fair":
				second.Do("fair f").Send("wait f r 0 10")
			case "newcomer":
				holder.Do("close f")
				second.Send("wait f w 0 10")
			default:
				holder.Do("close f")
			}
			second.Gets("ok")
			first.Signal(unix.SIGCONT)
			holder.Kill()
			second.Do("close f")
			first.Gets("ok")
			w.Check()
		})
	}
}

func TestGoroutinesThatHoldOneLockAtATimeGetNoEDEADLK(t *testing.T) {
	w := kit.New(t)
	peers := []*kit.Peer{w.Peer(), w.Peer()}
	for _, p := range peers {
		p.Send("turns %s 1000", w.Dir)
	}
	for _, p := range peers {
		p.Gets("ok")
	}
}

func TestCycleOfWaitingFilesGetsEDEADLKAtOnce(t *testing.T) {
	w := kit.New(t)
	a, b := opened(w).Do("lock f w 0 1"), opened(w).Do("lock f w 1 1")
	a.Blocks("wait f w 1 1")
	kit.Until(t, "its wait is noted", func() bool { return b.Ask("timed f 500 0 1") == "EDEADLK" })
}

func TestAWaiterInLineIsServedWithItsOwnFile(t *testing.T) {
	w := kit.New(t)
	holder, other := opened(w).Do("lock f w 0 1"), opened(w)
	f, done := kit.Open(t, w.Dir+"/file"), make(chan error)
	wait := func(length int64, waiters int) {
		go func() { done <- f.Lock(t.Context(), 0, length) }()
		kit.Until(t, "it waits", func() bool { return w.Waiters(os.Getpid()) == waiters })
	}
	wait(2, 1)
	other.Blocks("wait f w 0 1")
	wait(1, 2)
	holder.Do("close f")
	kit.Must(t, <-done)
	kit.Must(t, <-done)
}

func TestTableGrowsAfterRootIsDropped(t *testing.T) {
	kit.NeedRoot(t)
	w := kit.New(t)
	w.Fast = true
	opened(w).Do("lock f w 0 1; become 60001; many f 20000")
}

// One inode passes from user to user, so each finds the last one's table under its own table's name.
func TestAnotherUsersDeadTableIsInNobodysWay(t *testing.T) {
	kit.NeedRoot(t)
	w := kit.New(t)
	w.Fast = true
	path := w.Dir + "/file"
	kit.Must(t, os.WriteFile(path, nil, 0o600))
	for earlier := range 3 {
		if left := len(w.Tables()); left != earlier {
			t.Fatalf("%d users have left %d tables", earlier, left)
		}
		user := 60001 + earlier
		kit.Must(t, os.Chown(path, user, user))
		peer := w.Peer().Do("open f %s; open g %[1]s; become %d; lock f w 0 0", path, user)
		peer.Expect("EAGAIN", "lock g r 0 1")
		peer.Kill()
	}
}

func TestOrdinaryUseClearsTheTablesOfTheKilled(t *testing.T) {
	w := kit.New(t)
	victim, survivor := w.Peer(), w.Peer().Do("open f %s/first; lock f w 0 0; close f", w.Dir)
	for i := range 200 {
		victim.Do("open %d %s/%[1]d; lock %[1]d w 0 0", i, w.Dir)
	}
	victim.Kill()
	kit.Until(t, "they are gone", func() bool {
		survivor.Do("open f %s/mine; lock f w 0 0; close f", w.Dir)
		return len(w.Tables()) <= 1
	})
	w.ExpectNoTables()
}

func TestMirroredCoOwnersKeepOneKernelLock(t *testing.T) {
	for _, how := range []string{"dup", "fork"} {
		w := kit.New(t)
		first, kernel := w.Peer().Do("mopen f %s/file; lock f w 0 10", w.Dir), w.Peer().Do("kopen f %s/file", w.Dir)
		second, name := first, "g"
		if how == "dup" {
			first.Do("dup f g")
		} else {
			second, name = first.Spawn("fork"), "0"
		}
		first.Do("lock f w 20 1; close f")
		kernel.Do("lock f w 20 1").Expect("EAGAIN", "lock f r 0 1")
		second.Expect(by("w 20 1", kernel), "query %s r 10 0", name)
		second.Do("lock %s r 0 10", name)
		kernel.Do("lock f r 0 1")
		second.Blocks("wait %s w 0 10", name)
		kernel.Do("close f")
		second.Gets("ok")
		w.Check()
	}
}

// The kernel knows co-owners as one description. Were the waiter to wait on that, the kernel would
// take the other's lock for the waiter's, and see a cycle.
func TestAMirroredCoOwnersWaitGivesAnOutsiderNoFalseDeadlock(t *testing.T) {
	w := kit.New(t)
	holder := w.Peer().Do("mopen f %s/file; lock f w 9 1; lock f u 9 1", w.Dir)
	waiter := holder.Spawn("fork")
	outsider := w.Peer().Do("kopen f %s/file; lock f w 0 1", w.Dir)
	holder.Do("lock f w 1 1")

	inode, _ := proc.InodeAt(w.Dir + "/file")
	queued := func() int {
		all, err := os.ReadFile("/proc/locks")
		kit.Must(t, err)
		return len(regexp.MustCompile(fmt.Sprintf(`->.*:%d `, inode.Ino)).FindAll(all, -1))
	}
	waiter.Send("wait 0 w 0 1")
	kit.Until(t, "the co-owner waits in the kernel", func() bool { return queued() == 1 })
	outsider.Send("wait f w 1 1")
	kit.Until(t, "the outsider waits too", func() bool {
		if answer, answered := outsider.AnswerWithin(time.Millisecond); answered {
			t.Fatal("the outsider got", answer)
		}
		return queued() == 2
	})
	holder.Do("lock f u 1 1")
	outsider.Gets("ok")
	outsider.Do("close f")
	waiter.Gets("ok")
}
