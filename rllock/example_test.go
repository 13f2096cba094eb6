package rllock_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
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

// Each Open is an owner, even within one process.
func Example() {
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
	// Output: true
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
	twin, err := f.Dup()
	check(err)

	check(f.Close())
	fmt.Println(outsider.TryLock(0, 10))
	check(twin.Close())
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
