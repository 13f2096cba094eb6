package audit

import (
	"slices"
	"testing"

	"github.com/rlfs/rlfs/internal/table"
)

const (
	process, pid        = 1, 10
	locking, other      = 2, 3 // handles
	taker, secondTaker  = "taker", "second"
	exiting, notExiting = true, false
)

func closeOf(handle uint64, version int64) *Close {
	return &Close{Process: process, Handle: handle, Version: Version{Size: version, Writes: 1 + version}, PID: pid}
}

func TestWhatConfirmsAClose(t *testing.T) {
	type closes = Closes[string]
	for name, c := range map[string]struct {
		then             func(*closes) []Suspicion
		stray, duplicate bool // whether it confirms the close of another description, and of the locking one
	}{
		"a call through the description": {func(c *closes) []Suspicion { return c.TakeConfirmedByCall(process, pid, locking) }, true, true},
		"a call through a new one":       {func(c *closes) []Suspicion { return c.TakeConfirmedByCall(process, pid, 9) }, true, false},
		"another process's call":         {func(c *closes) []Suspicion { return c.TakeConfirmedByCall(process+1, pid+1, locking) }, false, false},
		"a reused lock_owner's call":     {func(c *closes) []Suspicion { return c.TakeConfirmedByCall(process, pid+1, locking) }, false, false},
		"the next close":                 {func(c *closes) []Suspicion { return c.TakeConfirmedByChange(closeOf(locking, 0), notExiting) }, false, false},
		"a write, and a close":           {func(c *closes) []Suspicion { return c.TakeConfirmedByChange(closeOf(locking, 1), notExiting) }, true, true},
		"a write, and another process's close": {func(c *closes) []Suspicion {
			return c.TakeConfirmedByChange(&Close{Process: process + 1, Handle: locking, Version: Version{Size: 1, Writes: 2}}, notExiting)
		}, false, false},
		"a write that keeps the size": {func(c *closes) []Suspicion {
			return c.TakeConfirmedByChange(&Close{Process: process, Handle: locking, Version: Version{Modified: 1, Writes: 2}}, notExiting)
		}, true, true},
		"a change that it has not made": {func(c *closes) []Suspicion {
			return c.TakeConfirmedByChange(&Close{Process: process, Handle: locking, Version: Version{Size: 1, Writes: 1}}, notExiting)
		}, false, false},
		"a write beside a neighbour": {func(c *closes) []Suspicion {
			c.TakeConfirmedByCall(process+1, pid+1, 9)
			return c.TakeConfirmedByChange(closeOf(locking, 1), notExiting)
		}, false, false},
		"a call on the index": {func(c *closes) []Suspicion {
			return c.TakeConfirmedByIndexCall(process, pid, func(string) bool { return true })
		}, true, true},
		"a call on the index of a later connection": {func(c *closes) []Suspicion {
			return c.TakeConfirmedByIndexCall(process, pid, func(string) bool { return false })
		}, true, false},
		"a write, and an exit":        {func(c *closes) []Suspicion { return c.TakeConfirmedByChange(closeOf(locking, 1), exiting) }, true, false},
		"a refusal":                   {func(c *closes) []Suspicion { return c.TakeConfirmedByContention(taker, true) }, true, false},
		"a refusal amid its closes":   {func(c *closes) []Suspicion { return c.TakeConfirmedByContention(taker, false) }, false, false},
		"a refusal by another lock":   {func(c *closes) []Suspicion { return c.TakeConfirmedByContention(secondTaker, true) }, false, false},
		"a moment":                    {func(c *closes) []Suspicion { return c.TakeExpired(taker, Patience-1, true) }, false, false},
		"a second":                    {func(c *closes) []Suspicion { return c.TakeExpired(taker, Patience, true) }, true, true},
		"a second in a child's hands": {func(c *closes) []Suspicion { return c.TakeExpired(taker, Patience, false) }, true, false},
		"a call after the lock's end": {func(c *closes) []Suspicion { c.Ended(taker); return c.TakeConfirmedByCall(process, pid, locking) }, false, false},
	} {
		for handle, want := range map[uint64]bool{other: c.stray, locking: c.duplicate} {
			var pending closes
			pending.Closed(taker, locking, closeOf(handle, 0))
			if got := c.then(&pending); (len(got) == 1) != want || want && pending.Any() {
				t.Errorf("%s, after a close of handle %d: got %v", name, handle, got)
			}
		}
	}
}

func TestClosingEachInTurnIsSilentWhileTheLockLingers(t *testing.T) {
	var closes Closes[string]
	closes.Closed(taker, locking, closeOf(other, 0))
	closes.Closed(taker, locking, closeOf(locking, 0))
	if got := slices.Concat(closes.TakeConfirmedByContention(taker, true), closes.TakeConfirmedByCall(process, pid, 9), closes.TakeExpired(taker, Patience, false)); len(got) > 0 {
		t.Fatal(got)
	}
}

func TestManyClosesOfManyLocksAreOneSuspicion(t *testing.T) {
	var closes Closes[string]
	for range 1000 {
		closes.Closed(taker, locking, closeOf(other, 0))
		closes.Closed(secondTaker, 7, closeOf(other, 0))
	}
	if size := len(closes.pending); size != 2 {
		t.Fatal(size)
	}
	if got := closes.TakeConfirmedByCall(process, pid, locking); len(got) != 1 || got[0].Count != 1000 {
		t.Fatal(got)
	}
}

func TestWhoIsARivalOnAReplacedFile(t *testing.T) {
	const oldFile, newFile = 5, 6
	lock := func(pid int, typ table.Type, flock bool) table.Lock {
		return table.Lock{Type: typ, Identity: table.Identity{PID: pid, DescriptionID: uint64(pid), Flock: flock}}
	}
	first, writer := lock(1, table.Read, false), lock(2, table.Write, false)
	for name, c := range map[string]struct {
		byHolder     bool
		now, granted table.Lock
		want         string
	}{
		"a writer":                 {false, first, writer, "at once"},
		"another reader":           {false, first, lock(2, table.Read, false), "never"},
		"a writer of other bytes":  {false, first, table.Lock{Range: table.Range{Start: 1, End: 1}, Type: table.Write, Identity: table.Identity{PID: 2}}, "never"},
		"a flock":                  {false, first, lock(2, table.Write, true), "never"},
		"the holder itself":        {false, first, lock(1, table.Write, false), "never"},
		"the holder removed it":    {true, first, writer, "if it lasts"},
		"a waiter has the old one": {false, lock(3, table.Write, false), writer, "if it lasts"},
	} {
		removals := Removals{HeldOn: func(uint64) []table.Lock { return []table.Lock{c.now} }}
		removal := Removal{Node: oldFile, Path: "/lock"}
		if !c.byHolder {
			removal.Held = []table.Lock{first}
		}
		removals.Removed(removal)
		got := "never"
		for _, overlap := range removals.Granted("/lock", Grant{Node: newFile, Lock: c.granted}) {
			got = map[bool]string{false: "at once", true: "if it lasts"}[overlap.MustLast]
		}
		if got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
		if removals.Released(oldFile); removals.Any() {
			t.Errorf("%s: it outlasts its file", name)
		}
	}
}

func TestAWaiterThatGetsTheOldFileLastIsARivalWhileItKeepsIt(t *testing.T) {
	waiter, newcomer := table.Lock{Type: table.Write, Identity: table.Identity{PID: 1, DescriptionID: 1}}, table.Lock{Type: table.Write, Identity: table.Identity{PID: 2, DescriptionID: 2}}
	held := map[uint64][]table.Lock{6: {newcomer}}
	removals := Removals{HeldOn: func(node uint64) []table.Lock { return held[node] }}
	removals.Removed(Removal{Node: 5, Path: "/lock"})
	early := removals.Granted("/lock", Grant{Node: 6, Lock: newcomer})
	held[5] = []table.Lock{waiter}
	late := removals.Granted("/lock", Grant{Node: 5, Lock: waiter})
	if len(early) != 0 || len(late) != 1 || !removals.Stands(&late[0]) {
		t.Fatal(early, late)
	}
	if held[5] = nil; removals.Stands(&late[0]) {
		t.Error("it stands after the waiter has looked again")
	}
}
