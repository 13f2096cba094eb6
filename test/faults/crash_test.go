// Package faults_test kills, stops and races lockers.
package faults_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestMain(m *testing.M) { kit.Main(m) }

// state describes the held locks of a process.
func state(w *kit.World, pid int) string {
	var held []string
	for _, l := range w.Locks() {
		if l.PID == pid && !l.Waiting {
			held = append(held, fmt.Sprintf("%s %d+%d", l.Type, l.Start, l.Len()))
		}
	}
	return strings.Join(held, ", ")
}

// everyPoint runs a scene once for each crash point that its victim passes.
// The scene reports whether the victim died. The points must include those of want.
func everyPoint(t *testing.T, w *kit.World, want []string, scene func(victim *kit.Peer) (died bool)) {
	points := map[string]bool{}
	for n := 1; ; n++ {
		victim := w.CrashingPeer(fmt.Sprint("RLFS_CRASH=", n))
		died := scene(victim)
		victim.Reap()
		if !died {
			t.Logf("killed at each of %d points", n-1)
			break
		}
		points[strings.TrimSpace(strings.TrimPrefix(victim.Stderr.String(), "point "))] = true
	}
	// The count of points varies a little from run to run, with what others have left behind.
	for _, point := range want {
		if !points[point] && !scene(w.CrashingPeer("RLFS_CRASH="+point)) {
			t.Errorf("never killed at %q, only at %q", point, slices.Sorted(maps.Keys(points)))
		}
	}
}

// survives runs commands until the victim dies.
func survives(t *testing.T, victim *kit.Peer, commands ...string) bool {
	t.Helper()
	for _, command := range commands {
		if answer := victim.Ask("%s", command); answer == kit.Died {
			victim.Kill()
			return false
		} else if answer != "ok" && answer != "timeout" {
			t.Fatalf("%s: %s", command, answer)
		}
	}
	return true
}

func TestKillAtEveryStepOfEveryChange(t *testing.T) {
	w := kit.New(t)
	w.Fast = true
	bystander, next := w.Peer(), w.Peer()
	points := []string{"set marker", "begin", "add", "delete", "grow", "enqueue", "tree insert", "tree remove", "tree rotate", "commit", "free", "clear marker", "fill slot", "empty slot"}
	everyPoint(t, w, points, func(victim *kit.Peer) bool {
		w.Dir = t.TempDir() // a new file has a new table
		// The bystander leaves the table just short of having to grow.
		bystander.Do("open f %s/file; lock f r 0 50", w.Dir)
		for i := range 8 {
			bystander.Do("lock f w %d 1", 100+2*i)
		}
		before := state(w, bystander.PID)
		alive := survives(t, victim, "open f "+w.Dir+"/file", "lock f r 10 30", "lock f u 20 5", "lock f r 20 5",
			"lock f w 80 1", "lock f u 80 1", "lock f w 60 10", "lock f r 63 2", "dup f g", "close g",
			"acquire f a w 90 1 w 92 1", "release f a", "acquire f a w 90 1 w 92 1", "timed f 15 100 1", "close f")
		next.Do("open f %s/file; lock f w 50 50", w.Dir).Expect("EAGAIN", "lock f w 0 1")
		if w.Check(); state(w, bystander.PID) != before {
			t.Fatalf("the bystander had %s, and now has %s", before, state(w, bystander.PID))
		}
		next.Do("close f")
		bystander.Do("close f")
		return !alive
	})
}

func TestKillAtEveryStepOfCreationAndRemoval(t *testing.T) {
	w := kit.New(t)
	w.Fast = true
	next := w.Peer()
	points := []string{"create", "ready", "remove"}
	everyPoint(t, w, points, func(victim *kit.Peer) bool {
		alive := survives(t, victim, "open f "+w.Dir+"/file", "lock f w 0 0", "close f")
		next.Do("open f %s/file; lock f w 0 0", w.Dir)
		w.Check()
		next.Do("close f")
		w.ExpectNoTables()
		return !alive
	})
}

func TestKillAtEveryStepOfAHandOver(t *testing.T) {
	w := kit.New(t)
	w.Fast = true
	first, second := w.Peer().Do("open f %s/file", w.Dir), w.Peer().Do("open f %s/file", w.Dir)
	points := []string{"hand over", "commit"}
	everyPoint(t, w, points, func(victim *kit.Peer) bool {
		if !survives(t, victim, "open f "+w.Dir+"/file", "lock f w 0 10") {
			return true
		}
		first.Blocks("wait f w 0 10")
		second.Blocks("wait f w 0 10")
		alive := survives(t, victim, "lock f u 0 0")
		for _, p := range []*kit.Peer{first, second} {
			p.Gets("ok")
			w.Check()
			p.Do("lock f u 0 0")
		}
		return !alive
	})
}

// The first victim dies just before or after a commit, and the second in recovering from that.
func TestKillAtEveryStepOfRecovery(t *testing.T) {
	for _, at := range []string{"delete", "free"} {
		w := kit.New(t)
		w.Fast = true
		bystander := w.Peer()
		points := []string{"recover settle", "recover link", "reap"}
		everyPoint(t, w, points, func(victim *kit.Peer) bool {
			bystander.Do("open f %s/file; lock f w 100 10; lock f r 0 5", w.Dir)
			first := w.CrashingPeer("RLFS_STOP="+at).Do("open f %s/file; lock f r 0 30", w.Dir)
			first.Send("lock f u 10 10")
			stopped(t, first)
			first.Kill()
			first.Reap()
			alive := survives(t, victim, "open f "+w.Dir+"/file", "lock f w 5 50")
			if w.Check(); state(w, bystander.PID) != "read 0+5, write 100+10" {
				t.Fatalf("the bystander has %s", state(w, bystander.PID))
			}
			victim.Kill()
			bystander.Do("lock f w 0 0; close f")
			return !alive
		})
	}
}

// A change that is cut off must show as done or undone. A process's own locks
// die with it, so they are looked at while it is stopped at the point instead.
func TestAChangeIsDoneOrUndone(t *testing.T) {
	for point, want := range map[string]string{"delete": "write 0+30", "commit": "", "free": "write 0+10, read 10+10, write 20+10"} {
		t.Run(point, func(t *testing.T) {
			w := kit.New(t)
			victim := w.CrashingPeer("RLFS_STOP="+point).Do("open f %s/file", w.Dir)
			victim.Send("lock f w 0 30\nlock f r 10 10")
			if stopped(t, victim); state(w, victim.PID) != want {
				t.Fatalf("got %q, want %q", state(w, victim.PID), want)
			}
		})
	}
}

func stopped(t *testing.T, p *kit.Peer) {
	t.Helper()
	kit.Until(t, "it has stopped", func() bool { stat, _ := proc.ReadStat(p.PID); return stat.State == 'T' })
}

func TestStoppedHolderOfTheMutexIsNotRobbed(t *testing.T) {
	w := kit.New(t)
	mount := w.Mount().Dir
	closer := w.Peer().Do("kopen f %s/file; lock f w 100 1", mount)
	unlocker := w.Peer().Do("kopen f %s/file; lock f w 102 1", mount)
	holder := w.CrashingPeer("RLFS_STOP=delete").Do("open f %s/file; lock f w 0 30", w.Dir)
	holder.Send("lock f u 10 10")
	stopped(t, holder)

	lib, plain, doomed := w.Peer().Do("open f %s/file", w.Dir), w.Peer().Do("kopen f %s/file", mount), w.Peer().Do("kopen f %s/file", mount)
	plain.Send("wait f w 10 10")
	doomed.Send("wait f w 50 1")
	unlocker.Send("lock f u 102 1")
	lib.Expect("timeout", "timed f 200 40 1")
	w.Peer().Do("kopen f %s/other; lock f w 0 0; write f 0 served", mount)
	unlocker.Kill()
	doomed.Kill()
	closer.Kill()
	lib.Expect("ENOLCK", "lock f w 40 1")

	holder.Signal(unix.SIGCONT)
	holder.Gets("ok")
	plain.Gets("ok")
	lib.Do("wait f w 40 100")
	if w.Check(); state(w, holder.PID) != "write 0+10, write 20+10" {
		t.Fatalf("the holder has %s", state(w, holder.PID))
	}
}
