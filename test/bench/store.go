package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/rllock"
)

// The record store: each goroutine locks two records, and moves a unit from one to the other.
const (
	storeProcesses = 3
	storeRecords   = 64
	recordSize     = 8

	// storeRole, followed by a number of goroutines, is the role of a helper.
	storeRole = "store"
)

// A storeFile is what a goroutine reads and writes.
type storeFile interface {
	io.ReaderAt
	io.WriterAt
}

// A storeClient runs a transfer between two records, at those offsets, under its locks.
type storeClient func(from, to int64)

// storeClients has a way to lock for each name. Given the store's path in a process, it returns the
// function that makes a client for each goroutine.
var storeClients = map[string]func(path string) func() storeClient{
	"AcquireAll": byAcquireAll,
	"fair":       byFairAcquireAll,
	"Acquire":    byNestedAcquire,
	"Lock":       byNestedLock,
	"kernel":     byNestedOFD,
	"no locks":   withoutLocks,
}

func move(f storeFile, from, to int64) {
	addTo(f, from, -1)
	addTo(f, to, 1)
}

func addTo(f storeFile, offset, amount int64) {
	var record [recordSize]byte
	_, err := f.ReadAt(record[:], offset)
	check(err)
	binary.LittleEndian.PutUint64(record[:], binary.LittleEndian.Uint64(record[:])+uint64(amount))
	_, err = f.WriteAt(record[:], offset)
	check(err)
}

func byAcquireAll(path string) func() storeClient { return acquireAllOn(openLibrary(path)) }

func byFairAcquireAll(path string) func() storeClient {
	f := openLibrary(path)
	f.SetFair(true)
	return acquireAllOn(f)
}

func acquireAllOn(f *rllock.File) func() storeClient {
	return func() storeClient {
		return func(from, to int64) {
			both, err := f.AcquireAll(context.Background(), rllock.Span{Start: from, Length: recordSize}, rllock.Span{Start: to, Length: recordSize})
			check(err)
			move(f, from, to)
			check(both.Release())
		}
	}
}

func byNestedAcquire(path string) func() storeClient {
	f := openLibrary(path)
	return func() storeClient {
		return func(from, to int64) {
			lower, err := f.Acquire(context.Background(), min(from, to), recordSize)
			check(err)
			upper, err := f.Acquire(context.Background(), max(from, to), recordSize)
			check(err)
			move(f, from, to)
			check(upper.Release())
			check(lower.Release())
		}
	}
}

func byNestedLock(path string) func() storeClient {
	return func() storeClient {
		f := openLibrary(path)
		return func(from, to int64) {
			check(f.Lock(context.Background(), min(from, to), recordSize))
			check(f.Lock(context.Background(), max(from, to), recordSize))
			move(f, from, to)
			check(f.Unlock(max(from, to), recordSize))
			check(f.Unlock(min(from, to), recordSize))
		}
	}
}

func openPlain(path string) *os.File {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	check(err)
	return f
}

func byNestedOFD(path string) func() storeClient {
	return func() storeClient {
		f := openPlain(path)
		fd := int(f.Fd())
		return func(from, to int64) {
			setRange(fd, unix.F_OFD_SETLKW, unix.F_WRLCK, min(from, to), recordSize)
			setRange(fd, unix.F_OFD_SETLKW, unix.F_WRLCK, max(from, to), recordSize)
			move(f, from, to)
			setRange(fd, unix.F_OFD_SETLK, unix.F_UNLCK, max(from, to), recordSize)
			setRange(fd, unix.F_OFD_SETLK, unix.F_UNLCK, min(from, to), recordSize)
		}
	}
}

func withoutLocks(path string) func() storeClient {
	f := openPlain(path)
	return func() storeClient { return func(from, to int64) { move(f, from, to) } }
}

// runStore is one process of the store. It counts its transfers until it is told to stop.
func (b board) runStore(how, path string, number int64, goroutines int) {
	newClient := storeClients[how](path)
	var group sync.WaitGroup
	for range goroutines {
		transfer := newClient()
		group.Go(func() {
			for b.words[stop].Load() == 0 {
				from := rand.Int64N(storeRecords)
				to := (from + 1 + rand.Int64N(storeRecords-1)) % storeRecords
				transfer(from*recordSize, to*recordSize)
				b.words[counts+number].Add(1)
			}
		})
	}
	b.words[ready].Add(1)
	group.Wait()
}

// store samples the time of a transfer in new processes. It fails if a lock has let a unit get lost.
func store(how string, p place, goroutines int) contender {
	return contender{how, func() sample {
		return func() float64 {
			defer unwind(len(cleanups))
			path := p.path()
			check(os.WriteFile(path, make([]byte, storeRecords*recordSize), 0o666))
			// A sample has to be long enough for each goroutine to have had many turns.
			length := *slice * time.Duration(3+goroutines/100)
			each := timeHelpers(p, storeProcesses, length, fmt.Sprint(storeRole, goroutines), how, path)
			if total := totalOf(path); total != 0 && how != "no locks" {
				log.Panicf("by %s, the store's total is off by %d", how, total)
			}
			return each
		}
	}}
}

func totalOf(path string) (total int64) {
	data, err := os.ReadFile(path)
	check(err)
	for record := range slices.Chunk(data, recordSize) {
		total += int64(binary.LittleEndian.Uint64(record))
	}
	return total
}
