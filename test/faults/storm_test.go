package faults_test

import (
	"encoding/binary"
	"os"
	"testing"

	"github.com/rlfs/rlfs/internal/lockcheck"
	"github.com/rlfs/rlfs/test/internal/kit"
)

// storm keeps six lockers churning, half through each door, and kills one at a
// time. It returns the first complaint of any locker.
func storm(t *testing.T, kills int, sabotage bool) string {
	w := kit.New(t)
	w.Fast = true
	r, mount, board := lockcheck.Random(t), w.Mount().Dir, t.TempDir()+"/board"
	kit.Must(t, os.WriteFile(board, make([]byte, 4096), 0o666))
	rounds := func() uint32 { data, _ := os.ReadFile(board); return binary.NativeEndian.Uint32(data[4092:]) }
	peers := make([]*kit.Peer, 6)
	start := func(i int) {
		peers[i] = w.Peer()
		peers[i].Send("churn %s %d %s %s %t", []string{"open", "kopen"}[i%2], r.Uint32(), []string{w.Dir, mount}[i%2], board, sabotage)
	}
	end := func(p *kit.Peer) string {
		p.Kill()
		defer p.Reap()
		return p.Answer()
	}
	for i := range peers {
		start(i)
	}
	for kill := range kills {
		// Progress after each kill shows that no wake-up was lost.
		goal := rounds() + r.Uint32N(100)
		kit.Until(t, "the lockers make progress", func() bool { return rounds() >= goal || sabotage })
		victim := r.IntN(len(peers))
		if answer := end(peers[victim]); answer != kit.Died {
			return answer
		}
		if start(victim); kill%20 == 0 {
			w.Check()
		}
	}
	for _, p := range peers {
		// With ever fewer others to hide behind, a stuck locker shows here.
		goal := rounds() + 100
		kit.Until(t, "the lockers make progress", func() bool { return rounds() >= goal })
		if answer := end(p); answer != kit.Died {
			return answer
		}
	}
	w.Peer().Do("open a %s/churn0; lock a w 0 0; open b %[1]s/churn1; lock b w 0 0", w.Dir).Reap()
	w.ExpectNoTables()
	return ""
}

func TestRandomKills(t *testing.T) {
	if complaint := storm(t, lockcheck.Scale(300, 10_000), false); complaint != "" {
		t.Fatal(complaint)
	}
}

func TestStormCatchesALostLock(t *testing.T) {
	if complaint := storm(t, 2000, true); complaint != "two holders" {
		t.Fatalf("got %q", complaint)
	}
}
