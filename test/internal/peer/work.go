package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/proc"
)

func work(command string, f file, args []string) (any, error) {
	switch command {
	case "transfer": // NAME SEED COUNT ACCOUNTS
		return nil, transfer(f, random(args[1]), number(args[2]), number(args[3]))
	case "history": // NAME SEED COUNT: random calls, with their times and answers
		return history(f, random(args[1]), number(args[2]))
	case "churn": // open|mopen|kopen SEED DIR BOARD SABOTAGE: runs until it is killed
		return nil, churn(args[0], random(args[1]), args[2], args[3], args[4] == "true")
	case "many": // NAME COUNT: locks so many ranges
		for i := range number(args[1]) {
			if err := set(f, unix.F_SETLK, unix.F_WRLCK, 2*i+2, 1); err != nil {
				return nil, err
			}
		}
		return nil, nil
	case "turns": // DIR ROUNDS: goroutines lock two files by turns
		return nil, turns(args[0], number(args[1]))
	case "goroutines": // PATH GOROUTINES ROUNDS: each opens, locks and counts, by kernel calls
		return nil, goroutines(args[0], number(args[1]), number(args[2]))
	}
	return nil, fmt.Errorf("unknown command %q", command)
}

func random(seed string) *rand.Rand { return rand.New(rand.NewPCG(uint64(number(seed)), 0)) }

func set(f file, cmd int, typ int16, start, length int64) error {
	return f.Fcntl(cmd, &unix.Flock_t{Type: typ, Start: start, Len: length})
}

func add(f file, offset, amount int64) error {
	var record [8]byte
	if _, err := f.ReadAt(record[:], offset); err != nil {
		return err
	}
	binary.LittleEndian.PutUint64(record[:], binary.LittleEndian.Uint64(record[:])+uint64(amount))
	_, err := f.WriteAt(record[:], offset)
	return err
}

// transfer moves money between accounts of 16 bytes: a balance and a count of changes.
func transfer(f file, r *rand.Rand, count, accounts int64) error {
	for range count {
		from := r.Int64N(accounts)
		to := (from + 1 + r.Int64N(accounts-1)) % accounts
		amount := r.Int64N(100)
		if err := errors.Join(
			set(f, unix.F_SETLKW, unix.F_WRLCK, 16*min(from, to), 16), set(f, unix.F_SETLKW, unix.F_WRLCK, 16*max(from, to), 16),
			add(f, 16*from, -amount), add(f, 16*to, amount), add(f, 16*from+8, 1),
			set(f, unix.F_SETLK, unix.F_UNLCK, 0, 0),
		); err != nil {
			return err
		}
	}
	return nil
}

// history waits only when it holds nothing, so that it cannot deadlock.
func history(f file, r *rand.Rand, count int64) (string, error) {
	var log strings.Builder
	call := func(cmd int, typ int16, start, length int64) error {
		lk := unix.Flock_t{Type: typ, Start: start, Len: length}
		before := proc.BootClock()
		err := f.Fcntl(cmd, &lk)
		refused := errors.Is(err, unix.EAGAIN) || cmd == unix.F_GETLK && lk.Type != unix.F_UNLCK
		fmt.Fprintf(&log, "%d %d %t %d %d %d %t;", before, proc.BootClock(), cmd == unix.F_GETLK, typ, start, length, refused)
		if refused {
			return nil
		}
		return err
	}
	for range count {
		cmd := unix.F_SETLKW
		for range 4 {
			start := r.Int64N(6)
			typ := int16(r.IntN(2))
			if cmd == unix.F_SETLK && r.IntN(4) == 0 {
				typ = unix.F_UNLCK
			}
			if err := call(cmd, typ, start, 1+r.Int64N(3)); err != nil {
				return "", err
			}
			cmd = []int{unix.F_SETLK, unix.F_SETLK, unix.F_GETLK}[r.IntN(3)]
			time.Sleep(time.Duration(r.IntN(2))) // lets the others in
		}
		if err := call(unix.F_SETLK, unix.F_UNLCK, 0, 8); err != nil {
			return "", err
		}
	}
	return log.String(), nil
}

const churnFiles, churnBytes = 2, 8

// churn locks at random. While it has a write lock it puts its pid on a shared
// board, in a cell for each byte, and fails if anyone changes that: then there
// are two holders, or its lock is lost. The board's last cell counts rounds.
func churn(how string, r *rand.Rand, dir, boardPath string, sabotage bool) error {
	board, err := mapBoard(boardPath)
	if err != nil {
		return err
	}
	for {
		which := r.Int64N(churnFiles)
		f, err := open(how, fmt.Sprint(dir, "/churn", which))
		for rounds := r.IntN(20); err == nil && rounds >= 0; rounds-- {
			err = churnRound(f, r, board[which*churnBytes:], sabotage)
			board[1023].Add(1)
		}
		if err != nil {
			return err
		}
		_ = f.Close()
	}
}

func mapBoard(path string) ([]atomic.Int32, error) {
	board, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	mem, err := unix.Mmap(int(board.Fd()), 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return unsafe.Slice((*atomic.Int32)(unsafe.Pointer(&mem[0])), 1024), nil
}

func churnRound(f file, r *rand.Rand, board []atomic.Int32, sabotage bool) error {
	start := r.Int64N(churnBytes - 2)
	typ := int16(r.IntN(2))
	me := int32(os.Getpid())
	if err := set(f, unix.F_SETLKW, typ, start, 3); err != nil {
		return err
	}
	var seen [3]int32
	for i := range seen {
		if typ == unix.F_WRLCK {
			board[start+int64(i)].Store(me)
		}
		seen[i] = board[start+int64(i)].Load()
	}
	// Giving up the middle splits the lock. The sabotage gives up too much.
	length := int64(1)
	if sabotage {
		length = 2
	}
	if err := set(f, unix.F_SETLK, unix.F_UNLCK, start+1, length); err != nil {
		return err
	}
	time.Sleep(time.Duration(r.IntN(2)))
	if board[start].Load() != seen[0] || board[start+2].Load() != seen[2] {
		return errors.New("two holders")
	}
	return set(f, unix.F_SETLK, unix.F_UNLCK, 0, 0)
}

func goroutines(path string, count, rounds int64) error {
	var group sync.WaitGroup
	failures := make([]error, count)
	for i := range failures {
		group.Go(func() {
			for range rounds {
				f, err := open("kopen", path)
				if err == nil {
					err = set(f, unix.F_SETLKW, unix.F_WRLCK, 0, 8)
					time.Sleep(time.Microsecond) // so that another goroutine gets this thread
					err = errors.Join(err, add(f, 0, 1), f.Close())
				}
				failures[i] = errors.Join(failures[i], err)
			}
		})
	}
	group.Wait()
	return errors.Join(failures...)
}

func turns(dir string, rounds int64) error {
	var group sync.WaitGroup
	failures := make([]error, 4)
	for i := range int64(len(failures)) {
		group.Go(func() {
			a, errA := open("open", dir+"/a")
			b, errB := open("open", dir+"/b")
			err := errors.Join(errA, errB)
			for round := i; round < rounds && err == nil; round++ {
				f := []file{a, b}[round%2]
				err = set(f, unix.F_SETLKW, unix.F_WRLCK, 0, 1)
				time.Sleep(50 * time.Microsecond) // so that the others meet the lock
				err = errors.Join(err, set(f, unix.F_SETLK, unix.F_UNLCK, 0, 1))
			}
			failures[i] = err
		})
	}
	group.Wait()
	return errors.Join(failures...)
}
