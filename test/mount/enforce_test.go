package mount_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/test/internal/kit"
)

// landsUnderLock runs large foreign writes against a locker, and reports
// whether the file ever changed while the locker held it.
func landsUnderLock(t *testing.T, library bool, flags ...string) bool {
	w := kit.New(t)
	w.Fast = true
	const size = 512 << 10
	kit.Must(t, os.WriteFile(w.Dir+"/file", make([]byte, size), 0o666))
	path := w.Mount(flags...).Dir + "/file"
	writer, plain, source := testutil.Open(t, path, false), testutil.Open(t, path, false), testutil.Open(t, w.Dir+"/file", false)
	lib, err := rllock.Open(w.Dir+"/file", os.O_RDWR, 0)
	kit.Must(t, err)
	defer func() { writer.Close(); plain.Close(); source.Close(); _ = lib.Close() }()
	set := func(typ int16) error {
		if library {
			return lib.Fcntl(unix.F_SETLKW, &unix.Flock_t{Type: typ})
		}
		return plain.Fcntl(unix.F_SETLKW, &unix.Flock_t{Type: typ})
	}
	ctx, stop := context.WithCancel(context.Background())
	var group sync.WaitGroup
	defer group.Wait()
	defer stop()
	written := make(chan struct{}, 1)
	group.Go(func() {
		for round, data := byte(0), make([]byte, size); ctx.Err() == nil; {
			data[size-1] = round + 1
			if _, err := unix.Pwrite(writer.FD, data, 0); err == nil {
				round++
				select {
				case written <- struct{}{}:
				default:
				}
			} else if err != unix.EACCES {
				t.Error(err)
			}
		}
	})
	r := testutil.Random(t)
	for range testutil.Scale(500, 20_000) {
		<-written
		// Both pauses only move the lock about within the writer's cycle.
		time.Sleep(time.Duration(r.IntN(300)) * time.Microsecond)
		var before, after [1]byte
		kit.Must(t, set(unix.F_RDLCK))
		_, err1 := unix.Pread(source.FD, before[:], size-1)
		time.Sleep(300 * time.Microsecond)
		_, err2 := unix.Pread(source.FD, after[:], size-1)
		kit.Must(t, errors.Join(err1, err2, set(unix.F_UNLCK)))
		if !bytes.Equal(before[:], after[:]) {
			return true
		}
	}
	return false
}

func TestNoForeignWriteLandsAfterAGrant(t *testing.T) {
	for name, library := range map[string]bool{"mount": false, "library": true} {
		t.Run(name, func(t *testing.T) {
			if landsUnderLock(t, library, "--mandatory") {
				t.Fatal("the file changed under the lock")
			}
		})
	}
}

func TestWithoutEnforcementForeignWritesLand(t *testing.T) {
	if !landsUnderLock(t, false) {
		t.Fatal("the test for landing writes sees none")
	}
}
