package faults_test

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestHolderInAnotherPIDNamespace(t *testing.T) {
	for _, c := range [][2]string{{"inside", "outside"}, {"outside", "inside"}, {"inside", "inside"}} {
		t.Run("holder "+c[0]+", waiter "+c[1], func(t *testing.T) {
			w := kit.New(t)
			start := map[string]func() *kit.Peer{"inside": w.ContainedPeer, "outside": w.Peer}
			holder, waiter := start[c[0]]().Do("open f %s/file; lock f w 0 0", w.Dir), start[c[1]]().Do("open f %s/file", w.Dir)
			waiter.Expect("EAGAIN", "lock f w 0 0")
			pid := map[string]int{"outside": holder.PID}[c[1]] // from inside it has none
			waiter.Expect(fmt.Sprint("w 0 0 by ", pid), "query f w 0 0")
			waiter.Expect("timeout", "timed f 100 0 0")
			waiter.Blocks("wait f w 0 0")
			holder.Kill()
			waiter.Gets("ok")
		})
	}
}

func TestLockOutlivesTheDaemonWhileItsTakerLives(t *testing.T) {
	kit.NeedRoot(t)
	w := kit.New(t)
	m := w.Mount()
	taker, lib, cutOff := w.Peer().Do("kopen f %s/file; lock f w 0 10", m.Dir), w.Peer().Do("open f %s/file", w.Dir), w.Peer().Do("kopen f %s/file", m.Dir)
	cutOff.Blocks("wait f w 0 10")
	lib.Blocks("wait f w 0 10")
	m.Kill()
	// ENOTCONN is for a wait that a signal was restarting just then.
	if answer := cutOff.Answer(); answer != "ECONNABORTED" && answer != "ENOTCONN" {
		t.Fatal("the mount's waiter got", answer)
	}
	written := "still"
	if symbols, _ := os.ReadFile("/proc/kallsyms"); bytes.Contains(symbols, []byte(" fuse_passthrough_open")) {
		taker.Do("write f 0 still")
	} else {
		taker.Expect("ENOTCONN", "write f 0 still")
		written = ""
	}
	plain := w.Peer().Do("kopen f %s/file", w.Mount().Dir)
	plain.Expect("EAGAIN", "lock f w 0 0")
	plain.Blocks("wait f w 0 10")
	taker.Kill()
	lib.Gets("ok")
	lib.Do("close f")
	// The dead mount's kernel locks last until it has gone, since its programs can write until then.
	cutOff.Kill()
	kit.Must(t, unix.Unmount(m.Dir, unix.MNT_DETACH))
	plain.Gets("ok")
	if data, _ := os.ReadFile(w.Dir + "/file"); string(data) != written {
		t.Fatalf("the file has %q", data)
	}
}

func TestDeletedTableIsNeverReplacedWhileInUse(t *testing.T) {
	for _, open := range []string{"open", "kopen"} {
		t.Run("holder by "+open, func(t *testing.T) {
			w := kit.New(t)
			dirs := map[string]string{"open": w.Dir, "kopen": w.Mount().Dir}
			holder := w.Peer().Do("%s f %s/file; lock f w 0 0", open, dirs[open])
			kit.Must(t, os.Remove("/dev/shm/"+w.Tables()[0].String()))
			lib, plain := w.Peer().Do("open f %s/file", w.Dir), w.Peer().Do("kopen f %s/file", w.Mount().Dir)
			plain.Expect("ENOLCK", "lock f w 0 0")
			plain.Expect("ENOLCK", "query f w 0 0")
			// The library asks a mount that shows the file, which may be the one that still has the table.
			lib.Expect(map[string]string{"open": "ENOLCK", "kopen": "EAGAIN"}[open], "lock f w 0 0")
			lib.Do("close f; open f %s/file", w.Dir)
			holder.Do("lock f u 5 5; close f")
			kit.Until(t, "the file can be locked again", func() bool { return plain.Ask("lock f w 0 0") == "ok" })
			lib.Expect("EAGAIN", "lock f w 0 0")
		})
	}
}

func TestTruncationEndsWaitsWithAnError(t *testing.T) {
	w := kit.New(t)
	mount := w.Mount().Dir
	holder, lib, plain := w.Peer().Do("open f %s/file; lock f w 0 0", w.Dir), w.Peer().Do("open f %s/file", w.Dir), w.Peer().Do("kopen f %s/file", mount)
	lib.Blocks("wait f w 0 0")
	plain.Blocks("wait f w 0 0")
	for _, key := range w.Tables() {
		kit.Must(t, os.Truncate("/dev/shm/"+key.String(), 0))
	}
	lib.Gets("ENOLCK")
	plain.Gets("ENOLCK")
	w.Peer().Do("open f %s/file", w.Dir).Expect("ENOLCK", "lock f w 0 0")
	for _, p := range []*kit.Peer{holder, lib, plain} {
		p.Do("close f")
	}
	w.ExpectNoTables()
	plain.Do("kopen f %s/file; lock f w 0 0", mount)
}
