package library_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func lockWhole(f *rllock.File) error { return f.Lock(background, 0, 0) }

// Each holder ends its turn by taking the file's name away, and so each has a new file.
func TestOpenLockedKeepsOneHolderWhileTheFileIsReplaced(t *testing.T) {
	ends := map[string]func(path string) error{
		"removed": os.Remove,
		"renamed over": func(path string) error {
			return errors.Join(os.WriteFile(path+".new", nil, 0o666), os.Rename(path+".new", path))
		},
	}
	for name, end := range ends {
		for _, mounted := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", mounted ", mounted), func(t *testing.T) {
				w := kit.New(t)
				w.Fast = true
				dirs := []string{w.Dir}
				if mounted {
					dirs = append(dirs, w.Mount().Dir)
				}
				var holders atomic.Int32
				var group sync.WaitGroup
				for i := range 6 {
					path := dirs[i%len(dirs)] + "/file"
					group.Go(func() {
						for range 30 {
							f, err := rllock.OpenLocked(path, os.O_RDWR|os.O_CREATE, 0o666, lockWhole)
							if err != nil {
								t.Error(err)
								return
							}
							count := holders.Add(1)
							time.Sleep(100 * time.Microsecond) // so that the others meet the lock
							holders.Add(-1)
							if err := errors.Join(end(path), f.Close()); err != nil || count != 1 {
								t.Errorf("%d holders, and %v", count, err)
							}
						}
					})
				}
				group.Wait()
			})
		}
	}
}

func TestOpenLockedTruncatesOnlyUnderTheLockAndReportsARemoval(t *testing.T) {
	w := kit.New(t)
	path := w.Dir + "/file"
	openLocked := func() <-chan error {
		result := make(chan error, 1)
		go func() {
			f, err := rllock.OpenLocked(path, os.O_RDWR|os.O_TRUNC, 0, lockWhole)
			if err == nil {
				err = f.Close()
			}
			result <- err
		}()
		awaitWaiter(t, w, 0)
		return result
	}
	expectContent := func(want string) {
		t.Helper()
		if data, err := os.ReadFile(path); err != nil || string(data) != want {
			t.Fatalf("got %q and %v", data, err)
		}
	}
	holder := opened(w).Do("lock f w 0 0; write f 0 data")
	result := openLocked()
	expectContent("data")
	holder.Do("lock f u 0 0")
	expect(t, result, nil)
	expectContent("")

	holder.Do("lock f w 0 0")
	result = openLocked()
	kit.Must(t, os.Remove(path))
	holder.Do("lock f u 0 0")
	expect(t, result, os.ErrNotExist)
}

func TestOpenLockedClosesTheFileIfLockFails(t *testing.T) {
	w := kit.New(t)
	_, err := rllock.OpenLocked(w.Dir+"/file", os.O_RDWR|os.O_CREATE, 0o666, func(f *rllock.File) error {
		return errors.Join(lockWhole(f), io.EOF)
	})
	if !errors.Is(err, io.EOF) {
		t.Fatalf("got %v", err)
	}
	opened(w).Do("lock f w 0 0")
}
