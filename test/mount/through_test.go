package mount_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/rlfs/rlfs/shm"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestAnotherUsersLibraryLocksThroughTheMount(t *testing.T) {
	kit.NeedRoot(t)
	w := kit.New(t)
	w.Fast = true
	kit.Must(t, errors.Join(os.WriteFile(w.Dir+"/file", nil, 0o666), os.Chmod(w.Dir+"/file", 0o666)))
	mount := w.Mount().Dir
	lib, plain := w.Peer().Do("open f %s/file; dup f early; become 60001; lock f w 0 10", mount), w.Peer().Do("kopen f %s/file", mount)
	plain.Expect("EAGAIN", "lock f r 0 1")
	for _, copying := range []string{"dup f g", "fork"} {
		if answer := lib.Ask("%s", copying); !strings.Contains(answer, "cannot have a co-owner") {
			t.Fatalf("%s: %s", copying, answer)
		}
	}
	plain.Do("lock f w 20 1")
	lib.Expect("timeout", "timed f 50 20 1")
	if w.Waiters(lib.PID) != 0 {
		t.Fatal("the wait is still there")
	}
	lib.Blocks("wait f w 20 1")
	plain.Do("lock f u 0 0")
	lib.Gets("ok")
	lib.Expect("EAGAIN", "lock early r 0 1")
	lib.Do("close f")
	plain.Do("lock f w 0 0")
}

// The mark lasts only for moments, so the holder closes copies until one has been seen.
func TestClosingMarkIsSetAndCleared(t *testing.T) {
	w := kit.New(t)
	holder := w.Peer().Do("kopen f %s/file; lock f w 0 0", w.Mount().Dir)
	has := func(marked bool) bool {
		return slices.ContainsFunc(w.Locks(), func(l shm.Lock) bool { return l.PID == holder.PID && (l.Closing != 0) == marked })
	}
	if !has(false) {
		t.Fatal("there is a mark before any close")
	}
	kit.Until(t, "a close has set the mark", func() bool {
		holder.Do("closecopy f")
		return has(true)
	})
	kit.Until(t, "the mark is gone, and the lock is not", func() bool { return has(false) })
}
