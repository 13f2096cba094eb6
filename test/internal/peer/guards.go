package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/rllock"
)

var guards = map[string]*rllock.Guard{}

// obeyGuards runs a command on a File, whose name has been taken off the arguments.
func obeyGuards(command string, f *rllock.File, args []string) (err error) {
	switch command {
	case "acquire": // GUARD {r|w START LENGTH}...
		guards[args[0]], err = f.AcquireAll(context.Background(), spansOf(args[1:])...)
	case "release": // GUARD
		err = guards[args[0]].Release()
	case "store": // all|nested SEED GOROUTINES COUNT RECORDS
		err = inGoroutines(args[1], number(args[2]), func(r *rand.Rand) error {
			return store(f, r, args[0] == "all", number(args[3]), number(args[4]))
		})
	case "churnguards": // SEED BOARD SABOTAGE: runs until it is killed
		err = churnGuards(f, args[0], args[1], args[2] == "true")
	}
	return err
}

func spansOf(words []string) (spans []rllock.Span) {
	for span := range slices.Chunk(words, 3) {
		spans = append(spans, rllock.Span{Start: number(span[1]), Length: number(span[2]), Shared: span[0] == "r"})
	}
	return spans
}

// inGoroutines returns the first error of any, or nil when all have ended.
func inGoroutines(seed string, count int64, work func(*rand.Rand) error) error {
	results := make(chan error, count)
	for i := range count {
		go func() { results <- work(rand.New(rand.NewPCG(uint64(number(seed)), uint64(i)))) }()
	}
	for range count {
		if err := <-results; err != nil {
			return err
		}
	}
	return nil
}

// store is transfer by Guards: one for both accounts in any order, or one each in ascending order.
func store(f *rllock.File, r *rand.Rand, together bool, count, accounts int64) error {
	ctx := context.Background()
	for range count {
		from := 16 * r.Int64N(accounts)
		to := (from + 16 + 16*r.Int64N(accounts-1)) % (16 * accounts)
		requests := [][]rllock.Span{{{Start: min(from, to), Length: 16}}, {{Start: max(from, to), Length: 16}}}
		if together {
			requests = [][]rllock.Span{{{Start: from, Length: 16}, {Start: to, Length: 16}}}
		}
		var held []*rllock.Guard
		for _, spans := range requests {
			guard, err := f.AcquireAll(ctx, spans...)
			if err != nil {
				return err
			}
			held = append(held, guard)
		}
		err := errors.Join(add(f, from, -1), add(f, to, 1), add(f, from+8, 1))
		for _, guard := range held {
			err = errors.Join(err, guard.Release())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// churnGuards is churn for goroutines that share a File, and each take two bytes at a time.
func churnGuards(f *rllock.File, seed, boardPath string, sabotage bool) error {
	board, err := mapBoard(boardPath)
	if err != nil {
		return err
	}
	return inGoroutines(seed, 4, func(r *rand.Rand) error {
		for {
			if err := guardRound(f, r, board, sabotage); err != nil {
				return err
			}
			board[1023].Add(1)
		}
	})
}

func guardRound(f *rllock.File, r *rand.Rand, board []atomic.Int32, sabotage bool) error {
	var spans [2]rllock.Span
	for i := range spans {
		spans[i] = rllock.Span{Start: r.Int64N(churnBytes), Length: 1, Shared: r.IntN(3) == 0}
	}
	asked := spans[:]
	if sabotage {
		asked = spans[:1]
	}
	guard, err := f.AcquireAll(context.Background(), asked...)
	if err != nil {
		return err
	}
	for _, span := range spans {
		if !span.Shared {
			board[span.Start].Store(r.Int32())
		}
	}
	read := func() [2]int32 { return [2]int32{board[spans[0].Start].Load(), board[spans[1].Start].Load()} }
	seen := read()
	time.Sleep(time.Duration(r.IntN(2)))
	if read() != seen {
		return errors.New("two holders")
	}
	return guard.Release()
}
