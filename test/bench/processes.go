package main

import (
	"log"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A board is memory that the benchmark shares with its helpers. Each word has a cache line.
type board struct {
	path  string
	words *[8]word
}

type word struct {
	atomic.Int64
	_ [120]byte
}

// The words of a board.
const (
	ready    = iota // helpers that have started
	stop            // tells them to end
	turn            // who held the range last
	released        // the last round whose waiter has unlocked
	counts          // and those after it: rounds done by each helper
)

func openBoard(path string) board {
	fd := openFD(path)
	check(unix.Ftruncate(fd, 4096))
	mem, err := unix.Mmap(fd, 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(err)
	cleanup(func() { _ = unix.Munmap(mem) })
	return board{path, (*[8]word)(unsafe.Pointer(&mem[0]))}
}

func (b board) await(which int, value int64) {
	for b.words[which].Load() < value {
		time.Sleep(100 * time.Microsecond)
	}
}

func (b board) start(role, how, path string, number int) *exec.Cmd {
	cmd := command(os.Args[0], role, how, path, b.path, strconv.Itoa(number))
	check(cmd.Start())
	return cmd
}

func helper(role string, args []string) {
	defer unwind(0)
	switch {
	case loopbacks[role] != nil:
		serveLoopback(args[0], args[1], role)
	case role == "embedded":
		serveEmbedded(args[0], args[1])
	case role == "locks" || role == "dirs":
		openBoard(args[2]).work(role, args[1])
	default:
		lockingHelper(role, args)
	}
}

func lockingHelper(role string, args []string) {
	b := openBoard(args[2])
	number, err := strconv.ParseInt(args[3], 10, 64)
	check(err)
	if count, isStore := strings.CutPrefix(role, storeRole); isStore {
		goroutines, err := strconv.Atoi(count)
		check(err)
		b.runStore(args[0], args[1], number, goroutines)
		return
	}
	lock := lockers[args[0]](args[1])
	switch role {
	case "turns", "contend", "disjoint":
		b.loop(role, lock, number)
	case "waiters":
		for offset := range number {
			go b.waitAgainAndAgain(lock, offset)
		}
		time.Sleep(time.Hour)
	case "hold":
		lock(unix.F_WRLCK, 0)
		b.words[ready].Add(1)
		time.Sleep(time.Hour)
	default:
		log.Panic("unknown role ", role)
	}
}

func (b board) loop(role string, lock locker, me int64) {
	var offset int64
	if role == "disjoint" {
		offset = 100 * me
	}
	b.words[ready].Add(1)
	for b.words[stop].Load() == 0 {
		if role == "turns" && b.words[turn].Load() == me {
			continue // until the other has had it
		}
		lock(unix.F_WRLCK, offset)
		if role == "turns" {
			b.words[turn].Store(me)
		}
		lock(unix.F_UNLCK, offset)
		b.words[counts+me].Add(1)
	}
}

// pair samples the time a round of two new helpers takes.
func pair(how string, p place, role string) contender {
	return contender{how, func() sample {
		return func() float64 {
			defer unwind(len(cleanups))
			return timeHelpers(p, 2, *slice, role, how, p.path())
		}
	}}
}

// timeHelpers runs so many helpers on a file for a while, and returns the time for a round of any.
func timeHelpers(p place, count int, length time.Duration, role, how, path string) float64 {
	b := openBoard(p.path())
	var helpers []*exec.Cmd
	for number := range count {
		helpers = append(helpers, b.start(role, how, path, number))
	}
	done := func() (rounds int64) {
		for number := range count {
			rounds += b.words[counts+number].Load()
		}
		return rounds
	}
	b.await(ready, int64(count))
	time.Sleep(length / 5) // for the scheduler to spread them over the CPUs
	before := done()
	start := time.Now()
	time.Sleep(length)
	each := float64(time.Since(start)) / float64(done()-before)
	b.words[stop].Store(1)
	for _, helper := range helpers {
		check(helper.Wait())
	}
	return each
}

// waitAgainAndAgain takes a byte whenever the benchmark releases it, and waits
// anew once the benchmark has it back.
func (b board) waitAgainAndAgain(lock locker, offset int64) {
	for b.words[ready].Add(1); ; b.words[ready].Add(1) {
		lock(unix.F_WRLCK, offset)
		round := b.words[counts].Add(1)
		lock(unix.F_UNLCK, offset)
		b.words[released].Store(round)
		b.await(turn, round)
	}
}

// release samples the time from an unlock until the one waiter that it satisfies runs.
func release(p place, waiters int64) contender {
	return contender{strconv.FormatInt(waiters, 10) + " waiters", func() sample {
		b := openBoard(p.path())
		path := p.path()
		lock := byLibrary(path)
		for offset := range waiters {
			lock(unix.F_WRLCK, offset)
		}
		cmd := b.start("waiters", "library", path, int(waiters))
		cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
		var round int64
		return func() float64 {
			times := make([]float64, 41)
			for i := range times {
				b.await(ready, waiters+round)
				time.Sleep(time.Millisecond) // until all sleep
				round++
				offset := round * 7 % waiters
				start := time.Now()
				for lock(unix.F_UNLCK, offset); b.words[counts].Load() < round; {
					runtime.Gosched()
				}
				times[i] = float64(time.Since(start))
				b.await(released, round) // a wait now would close a cycle of the two Files
				lock(unix.F_WRLCK, offset)
				b.words[turn].Store(round)
			}
			return median(times)
		}
	}}
}

// death samples the time from a SIGKILL of the holder until its waiter has the lock.
func death(how string, p place) contender {
	return contender{how, func() sample {
		return func() float64 {
			defer unwind(len(cleanups))
			b := openBoard(p.path())
			path := p.path()
			holder := b.start("hold", how, path, 0)
			lock := lockers[how](path)
			killed := make(chan time.Time, 1)
			b.await(ready, 1)
			time.AfterFunc(30*time.Millisecond, func() { killed <- time.Now(); _ = holder.Process.Kill() })
			lock(unix.F_WRLCK, 0)
			taken := time.Since(<-killed)
			_ = holder.Wait()
			return float64(taken)
		}
	}}
}
