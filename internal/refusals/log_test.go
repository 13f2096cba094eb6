package refusals

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/rlfs/rlfs/internal/table"
)

func TestARunEndsAtAGrantAPauseOrAnotherOpen(t *testing.T) {
	var now time.Duration
	log := &Log{clock: func() time.Duration { return now }}
	key := Key{PID: 7}
	for i, step := range []struct {
		after   time.Duration
		handle  uint64
		granted bool // first
		count   int
		lasted  time.Duration
	}{
		{time.Hour, 1, false, 1, 0},
		{time.Second, 1, false, 2, time.Second},
		{time.Second, 1, false, 3, 2 * time.Second},
		{time.Second, 1, true, 4, 0},
		{time.Second, 2, false, 5, 0},
		{maxPause + 1, 2, false, 6, 0},
		{Lately + 1, 2, false, 1, 0},
	} {
		now += step.after
		if step.granted {
			log.Granted(key)
			if processes, longest := log.Waiting(); processes != 0 || longest != 0 {
				t.Fatalf("after a grant: %d, %v", processes, longest)
			}
		}
		entry := log.Refused(key, table.Write, step.handle, func() Details { return Details{BlockerPID: i} })
		processes, longest := log.Waiting()
		if entry.Count != step.count || entry.BlockerPID != i || processes != 1 || longest != step.lasted {
			t.Fatalf("step %d: %+v, %d, %v", i, entry, processes, longest)
		}
	}
	now += Lately + 1
	if entries := log.Entries(); len(entries) != 0 {
		t.Fatal(entries)
	}
}

func TestAFullLogKeepsTheLatest(t *testing.T) {
	var now time.Duration
	log := &Log{clock: func() time.Duration { return now }}
	for pid := range 5 * maxEntries {
		now++
		log.Refused(Key{PID: pid}, table.Write, 1, func() Details { return Details{} })
	}
	if entries := log.Entries(); len(entries) > maxEntries || entries[len(entries)-1].PID != 5*maxEntries-1 {
		t.Fatal(len(entries))
	}
}

func TestEntriesReachAClientOfTheSameTablesWhole(t *testing.T) {
	prefix := fmt.Sprint("refusalstest", os.Getpid())
	var log Log
	listener, err := log.Serve(prefix)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	details := Details{Path: "/not\xffUTF-8", Command: "a", BlockerCommand: "b", BlockerPID: 8}
	sent := log.Refused(Key{PID: 7, Range: table.Everything}, table.Read, 1, func() Details { return details })
	if got := Fetch(prefix); len(got) != 1 || got[0].Key != sent.Key || got[0].Details != details || got[0].Last != sent.Last {
		t.Fatalf("%+v", got)
	}
	if got := Fetch(prefix + "x"); len(got) != 0 {
		t.Fatalf("for other tables: %+v", got)
	}
}
