package faults_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/test/internal/kit"
)

const clients = 4

type call struct {
	client        int
	query         bool
	typ           int16
	start, length int
}

// holdings has a bit for each byte that each client has locked, and write-locked.
type holdings [clients]struct{ any, write uint8 }

var model = porcupine.Model{
	Init: func() any { return holdings{} },
	Step: func(state, input, refused any) (bool, any) {
		h, c := state.(holdings), input.(call)
		bytes, conflict := uint8((1<<c.length-1)<<c.start), false
		for other := range h {
			theirs := map[int16]uint8{unix.F_RDLCK: h[other].write, unix.F_WRLCK: h[other].any}[c.typ]
			conflict = conflict || other != c.client && theirs&bytes != 0
		}
		if mine := &h[c.client]; !conflict && !c.query {
			mine.any, mine.write = mine.any&^bytes, mine.write&^bytes
			if c.typ != unix.F_UNLCK {
				mine.any |= bytes
			}
			if c.typ == unix.F_WRLCK {
				mine.write |= bytes
			}
		}
		return conflict == refused.(bool), h
	},
}

// linearizable records clients of a mount and of the library. With split, the library uses
// another set of tables, which is the fault of two tables for one file.
func linearizable(t *testing.T, split bool, flags ...string) bool {
	w := kit.New(t)
	r, mount := testutil.Random(t), w.Mount(flags...).Dir
	if split {
		w = kit.New(t)
	}
	var peers []*kit.Peer
	for i := range clients {
		peers = append(peers, w.Peer().Do("%s/file", []string{"open f " + w.Dir, "kopen f " + mount}[i%2]))
	}
	for _, p := range peers {
		p.Send("history f %d %d", r.Uint32(), testutil.Scale(600, 10_000))
	}
	var history []porcupine.Operation
	for i, p := range peers {
		for record := range strings.SplitSeq(strings.TrimSuffix(p.Answer(), ";"), ";") {
			op, c, refused := porcupine.Operation{ClientId: i}, call{client: i}, false
			if _, err := fmt.Sscan(record, &op.Call, &op.Return, &c.query, &c.typ, &c.start, &c.length, &refused); err != nil {
				t.Fatalf("%q: %v", record, err)
			}
			op.Input, op.Output = c, refused
			history = append(history, op)
		}
	}
	return porcupine.CheckOperations(model, history)
}

func TestHistoriesAreLinearizable(t *testing.T) {
	for _, flag := range []string{"--owner=auto", "--fair", "--mirror"} {
		t.Run(flag, func(t *testing.T) {
			if !linearizable(t, false, flag) {
				t.Fatal("no order of the calls explains their answers")
			}
		})
	}
}

func TestCheckerCatchesTwoTables(t *testing.T) {
	if linearizable(t, true) {
		t.Fatal("the history passed")
	}
}
