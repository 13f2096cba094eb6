package rllock_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/rllock"
)

// openTwice returns two owners on one scratch file.
func openTwice() (a, b *rllock.File) {
	scratch, err := os.CreateTemp("", "accounts")
	check(err)
	defer func() { check(os.Remove(scratch.Name())) }()
	defer scratch.Close()
	a, err = rllock.Open(scratch.Name(), os.O_RDWR, 0)
	check(err)
	b, err = rllock.Open(scratch.Name(), os.O_RDWR, 0)
	check(err)
	return a, b
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Goroutines that share a File exclude each other by Guards, as they do other processes.
func Example() {
	f, other := openTwice()
	defer f.Close()
	defer other.Close()

	var group sync.WaitGroup
	for range 100 {
		group.Go(func() {
			guard, err := f.Acquire(context.Background(), 512, 1)
			check(err)
			var count [1]byte
			_, _ = f.ReadAt(count[:], 512) // the file is empty at first
			_, err = f.WriteAt([]byte{count[0] + 1}, 512)
			check(errors.Join(err, guard.Release()))
		})
	}
	group.Wait()

	var count [1]byte
	_, err := other.ReadAt(count[:], 512)
	fmt.Println(count[0], err)
	// Output: 100 <nil>
}

// One Guard holds both records of a transfer, whichever comes first in the file.
func ExampleFile_AcquireAll() {
	f, other := openTwice()
	defer f.Close()
	defer other.Close()

	from := rllock.Span{Start: 512, Length: 64}
	to := rllock.Span{Start: 0, Length: 64}
	guard, err := f.AcquireAll(context.Background(), from, to)
	check(err)
	second, err := f.TryAcquire(to)
	fmt.Println(second == nil, err)
	check(guard.Release())
	// Output: true <nil>
}

// A lock file that its holder removes has to be locked by name.
func ExampleOpenLocked() {
	path := filepath.Join(os.TempDir(), fmt.Sprint("job", os.Getpid(), ".lock"))
	f, err := rllock.OpenLocked(path, os.O_RDWR|os.O_CREATE, 0o666, func(f *rllock.File) error {
		return f.Lock(context.Background(), 0, 0)
	})
	check(err)
	defer f.Close()

	fmt.Println("the job runs")
	check(os.Remove(path))
	// Output: the job runs
}

// Each Open is an owner, even within one process.
func ExampleFile_Lock() {
	mine, other := openTwice()
	defer mine.Close()
	defer other.Close()

	check(mine.Lock(context.Background(), 512, 64))
	_, err := mine.WriteAt([]byte("balance=100"), 512)
	check(err)
	fmt.Println(other.TryLock(512, 64))
	fmt.Println(other.TryRLock(512, 64))
	fmt.Println(other.TryLock(576, 64))

	check(mine.Unlock(512, 64))
	fmt.Println(other.TryLock(512, 64))
	// Output:
	// false <nil>
	// false <nil>
	// true <nil>
	// true <nil>
}

func ExampleFile_Lock_timeout() {
	holder, f := openTwice()
	defer holder.Close()
	defer f.Close()
	check(holder.Lock(context.Background(), 0, 0))

	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Millisecond)
	defer cancel()
	err := f.Lock(ctx, 0, 1)
	fmt.Println(errors.Is(err, context.DeadlineExceeded))

	if ended, ok := errors.AsType[*rllock.WaitError](err); ok && ended.Holder != nil {
		fmt.Println("held by this process:", ended.Holder.PID == os.Getpid())
	}
	// Output:
	// true
	// held by this process: true
}

func ExampleFile_Blocker() {
	reader, f := openTwice()
	defer reader.Close()
	defer f.Close()
	check(reader.RLock(context.Background(), 100, 50))

	holder, err := f.Blocker(0, 0)
	check(err)
	fmt.Println(holder.Start, holder.Length, holder.Exclusive, holder.PID == os.Getpid())
	fmt.Println(f.RBlocker(0, 0))
	// Output:
	// 100 50 false true
	// <nil> <nil>
}

// The lock is the new File's, and outlasts the os.File.
func ExampleFromFile() {
	file, err := os.CreateTemp("", "journal")
	check(err)
	defer func() { _ = os.Remove(file.Name()) }()
	lock, err := rllock.FromFile(file)
	check(err)
	defer lock.Close()
	check(lock.Lock(context.Background(), 0, 0))
	_, err = file.WriteString("entry\n")
	check(err)
	check(file.Close())

	outsider, err := rllock.Open(file.Name(), os.O_RDWR, 0)
	check(err)
	defer outsider.Close()
	fmt.Println(outsider.TryLock(0, 0))
	// Output: false <nil>
}

// The child keeps one lock alive, and has no part in the other.
func ExampleForkWith() {
	given, kept := openTwice()
	outsider, err := kept.Dup()
	check(err)
	defer outsider.Close()
	check(given.Lock(context.Background(), 0, 1))
	check(kept.Lock(context.Background(), 1, 1))
	child := exec.Command("cat")
	input, err := child.StdinPipe()
	check(err)
	check(rllock.ForkWith(child, given))

	check(given.Close())
	check(kept.Close())
	fmt.Println(outsider.TryLock(0, 1))
	fmt.Println(outsider.TryLock(1, 1))
	check(input.Close())
	check(child.Wait())
	// Output:
	// false <nil>
	// true <nil>
}

func ExampleFile_Fcntl() {
	holder, f := openTwice()
	defer holder.Close()
	defer f.Close()
	check(holder.Fcntl(unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 50, Len: 150}))
	check(holder.Fcntl(unix.F_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: 100, Len: 50}))

	lk := unix.Flock_t{Type: unix.F_RDLCK, Start: 100}
	check(f.Fcntl(unix.F_GETLK, &lk))
	fmt.Println(lk.Start, lk.Len)
	// Output: 150 50
}

// A copy co-owns the locks, and keeps them when the original lets go.
func ExampleFile_Dup() {
	f, outsider := openTwice()
	defer outsider.Close()
	check(f.Lock(context.Background(), 0, 10))
	duplicate, err := f.Dup()
	check(err)

	check(f.Close())
	fmt.Println(outsider.TryLock(0, 10))
	check(duplicate.Close())
	fmt.Println(outsider.TryLock(0, 10))
	// Output:
	// false <nil>
	// true <nil>
}

// A child holds the lock for as long as it runs. It need not be a Go program.
func ExampleFork() {
	f, outsider := openTwice()
	defer outsider.Close()
	check(f.Lock(context.Background(), 0, 0))
	child := exec.Command("cat")
	input, err := child.StdinPipe()
	check(err)
	check(rllock.Fork(child))

	check(f.Close())
	fmt.Println(outsider.TryLock(0, 0))
	check(input.Close())
	check(child.Wait())
	fmt.Println(outsider.TryLock(0, 0))
	// Output:
	// false <nil>
	// true <nil>
}

// A program that may have been started by Fork or Exec calls Init first.
func ExampleInit() {
	files, err := rllock.Init()
	check(err)
	for _, f := range files {
		check(f.Unlock(0, 0))
	}
	fmt.Println(len(files), "inherited")
	// Output: 0 inherited
}
