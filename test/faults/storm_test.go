package faults_test

import (
	"encoding/binary"
	"os"
	"slices"
	"testing"

	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/test/internal/kit"
)

// The ways in which a storm's lockers reach the files: how they open, and whether through the mount.
type way struct {
	open    string
	mounted bool
	guards  bool // it has goroutines that share one File
	apart   bool // it cannot join the mount's tables
}

var (
	bothDoors = []way{{open: "open"}, {open: "kopen", mounted: true}}
	// A mirrored File is what 'rlfs run' locks with.
	oneWorld           = []way{{open: "kopen", mounted: true}, {open: "kopen"}, {open: "mopen"}, {open: "mopen", mounted: true}}
	withGuards         = []way{{open: "open", guards: true}, {open: "open", mounted: true, guards: true}, {open: "open"}}
	withMirroredGuards = []way{{open: "mopen", guards: true}, {open: "open", mounted: true, guards: true, apart: true}, {open: "kopen"}}
	// A File that does not mirror never meets a program with kernel locks.
	twoWorlds = []way{{open: "open"}, {open: "kopen"}}
)

// storm keeps six lockers churning, and kills one at a time. It returns the first complaint of any locker.
func storm(t *testing.T, ways []way, kills int, sabotage bool) string {
	// With a planted fault, lockers stop at their complaints.
	planted := sabotage || slices.Equal(ways, twoWorlds)
	w := kit.New(t)
	w.Fast = true
	r, mount, board := testutil.Random(t), w.Mount().Dir, t.TempDir()+"/board"
	kit.Must(t, os.WriteFile(board, make([]byte, 4096), 0o666))
	rounds := func() uint32 { data, _ := os.ReadFile(board); return binary.NativeEndian.Uint32(data[4092:]) }
	peers := make([]*kit.Peer, 6)
	start := func(i int) {
		peers[i] = w.Peer()
		way := ways[i%len(ways)]
		dir := map[bool]string{false: w.Dir, true: mount}[way.mounted]
		if way.apart {
			peers[i].Do("group %d", os.Getgid())
		}
		if way.guards {
			peers[i].Do("%s f %s/churn0", way.open, dir).Send("churnguards f %d %s %t", r.Uint32(), board, sabotage)
		} else {
			peers[i].Send("churn %s %d %s %s %t", way.open, r.Uint32(), dir, board, sabotage)
		}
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
		kit.Until(t, "the lockers make progress", func() bool { return rounds() >= goal || planted })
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
	// A table's last user removes it, but gives that up if the table is busy. The next user then does.
	kit.Until(t, "ordinary use has removed the tables", func() bool {
		w.Peer().Do("open a %s/churn0; lock a w 0 0; open b %[1]s/churn1; lock b w 0 0", w.Dir).Reap()
		return len(w.Tables()) == 0
	})
	return ""
}

func TestRandomKills(t *testing.T) {
	if complaint := storm(t, bothDoors, testutil.Scale(300, 10_000), false); complaint != "" {
		t.Fatal(complaint)
	}
}

func TestStormCatchesALostLock(t *testing.T) {
	if complaint := storm(t, bothDoors, 2000, true); complaint != "two holders" {
		t.Fatalf("got %q", complaint)
	}
}

func TestRandomKillsAmongKernelLockers(t *testing.T) {
	if complaint := storm(t, oneWorld, testutil.Scale(200, 5000), false); complaint != "" {
		t.Fatal(complaint)
	}
}

func TestStormCatchesTwoWorlds(t *testing.T) {
	if complaint := storm(t, twoWorlds, 2000, false); complaint != "two holders" {
		t.Fatalf("got %q", complaint)
	}
}

func TestRandomKillsAmongGuards(t *testing.T) {
	for name, ways := range map[string][]way{"in the table": withGuards, "in the kernel": withMirroredGuards} {
		t.Run(name, func(t *testing.T) {
			if complaint := storm(t, ways, testutil.Scale(100, 3000), false); complaint != "" {
				t.Fatal(complaint)
			}
		})
	}
}

func TestStormCatchesAGuardThatLacksASpan(t *testing.T) {
	if complaint := storm(t, withGuards[:1], 2000, true); complaint != "two holders" {
		t.Fatalf("got %q", complaint)
	}
}
