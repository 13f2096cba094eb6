package library_test

import (
	"fmt"
	"os"
	"testing"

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
	holder, stranger := opened(w).Do("lock f w 0 1"), opened(w)
	f, done := open(t, w.Dir+"/file"), make(chan error)
	wait := func(length int64, waiters int) {
		go func() { done <- f.Lock(t.Context(), 0, length) }()
		kit.Until(t, "it waits", func() bool { return w.Waiters(os.Getpid()) == waiters })
	}
	wait(2, 1)
	stranger.Blocks("wait f w 0 1")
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

func TestAnotherUsersDeadTableIsInNobodysWay(t *testing.T) {
	kit.NeedRoot(t)
	w := kit.New(t)
	w.Fast = true
	dir, err := os.MkdirTemp("", "users")
	kit.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	kit.Must(t, os.Chmod(dir, 0o777))
	for user := range 3 { // on ext4, each new file has the last one's inode number
		w.Peer().Do("become %d; open f %s/file; lock f w 0 0", 60001+user, dir).Kill()
		kit.Must(t, os.Remove(dir+"/file"))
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
