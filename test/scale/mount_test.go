//go:build !race

package scale_test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestTenThousandLockedFiles(t *testing.T) {
	w := newWorld(t)
	mount := w.Mount().Dir
	for i := range 10_000 {
		f := testutil.Open(t, fmt.Sprint(mount, "/", i), true)
		defer f.Close()
		kit.Must(t, f.Fcntl(unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	}
	if locks := w.Locks(); len(locks) != 10_000 || locks[0].PID != os.Getpid() {
		t.Fatalf("%d locks", len(locks))
	}
}

func TestTenThousandWaiters(t *testing.T) {
	const peers, each = 4, 2500
	w := newWorld(t)
	kit.Must(t, os.WriteFile(w.Dir+"/counter", make([]byte, 8), 0o666))
	mount := w.Mount().Dir
	holder := w.Peer().Do("kopen f %s/counter; lock f w 0 0", mount)
	var waiting []*kit.Peer
	for range peers {
		p := w.Peer()
		p.Send("goroutines %s/counter %d 1", mount, each)
		waiting = append(waiting, p)
	}
	kit.Until(t, "all wait", func() bool { return len(w.Locks()) == 1+peers*each })
	w.Peer().Do("kopen f %s/other; lock f w 0 0", mount)
	holder.Do("close f")
	for _, p := range waiting {
		if answer := p.Answer(); answer != "ok" {
			t.Fatal(answer)
		}
	}
	if data, _ := os.ReadFile(w.Dir + "/counter"); int(data[0])+int(data[1])<<8 != peers*each {
		t.Fatalf("counted %v", data)
	}
}
