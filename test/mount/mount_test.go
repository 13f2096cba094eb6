// Package mount_test checks the mount against references, and together with the library.
package mount_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"

	"github.com/rlfs/rlfs/internal/testutil"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestMain(m *testing.M) { kit.Main(m) }

func TestPosix(t *testing.T) {
	for _, passthrough := range []string{"on", "off"} {
		t.Run("passthrough="+passthrough, func(t *testing.T) {
			onDisk, inMemory := kit.New(t), kit.New(t)
			var err error
			inMemory.Dir, err = os.MkdirTemp("/dev/shm", "posixtest")
			kit.Must(t, err)
			t.Cleanup(func() { _ = os.RemoveAll(inMemory.Dir) })
			usual, roomy := onDisk.Mount("--passthrough", passthrough), inMemory.Mount("--passthrough", passthrough)
			for name, test := range posixtest.All {
				t.Run(name, func(t *testing.T) {
					defer func() {
						if t.Skipped() && os.Getenv("CI") != "" {
							t.Error("skipped in CI")
						}
					}()
					m := usual
					if name == "XAttrLarge" { // ext4 has no room for it
						m = roomy
					}
					kit.Must(t, os.Mkdir(m.Dir+"/"+name, 0o777))
					test(t, m.Dir+"/"+name)
				})
			}
		})
	}
}

func TestAgreesWithTheKernel(t *testing.T) {
	for _, c := range []struct {
		flag    string
		classic bool
	}{
		{"--owner=auto", true}, {"--owner=description", true}, {"--owner=auto", false}, {"--owner=process", false}, {"--mirror", true},
	} {
		t.Run(fmt.Sprint(c.flag, " classic=", c.classic), func(t *testing.T) {
			w := kit.New(t)
			path := w.Mount(c.flag).Dir + "/file"
			kit.Must(t, testutil.Compare(t, testutil.Scale(5000, 300_000), func() testutil.Descriptor { return testutil.Open(t, path, c.classic) }))
			w.ExpectNoTables()
		})
	}
}

// bothWays runs a test with the library opening through the mount, and in the source.
func bothWays(t *testing.T, test func(w *kit.World, mount, library string), flags ...string) {
	for _, way := range []string{"through the mount", "in the source"} {
		t.Run(way, func(t *testing.T) {
			w := kit.New(t)
			if m := w.Mount(flags...); way == "in the source" {
				test(w, m.Dir, w.Dir)
			} else {
				test(w, m.Dir, m.Dir)
			}
		})
	}
}

func TestDoorsExcludeAndWakeEachOther(t *testing.T) {
	bothWays(t, func(w *kit.World, mount, library string) {
		plain, lib := w.Peer().Do("kopen f %s/file; lock f w 0 10", mount), w.Peer().Do("open f %s/file", library)
		for _, turn := range [][2]*kit.Peer{{plain, lib}, {lib, plain}} {
			holder, other := turn[0], turn[1]
			other.Expect("EAGAIN", "lock f r 9 1")
			other.Expect(fmt.Sprint("w 0 10 by ", holder.PID), "query f r 0 0")
			other.Blocks("wait f w 0 10")
			holder.Do("lock f u 0 0")
			other.Gets("ok")
		}
		lib.Blocks("wait f w 0 10")
		plain.Kill()
		lib.Gets("ok")
		last := w.Peer().Do("kopen f %s/file", mount)
		last.Blocks("wait f w 0 0")
		lib.Kill()
		last.Gets("ok")
		last.Reap()
		w.ExpectNoTables()
	})
}

func TestDeadlockAcrossDoors(t *testing.T) {
	bothWays(t, func(w *kit.World, mount, library string) {
		for _, closer := range []int{0, 1} {
			pair := []*kit.Peer{
				w.Peer().Do("kopen mine %s/a; kopen theirs %[1]s/b; lock mine w 0 0", mount),
				w.Peer().Do("open mine %s/b; open theirs %[1]s/a; lock mine w 0 0", library),
			}
			// A signal of Go's runtime can restart the first wait, which is then the last: either may be refused.
			const waitAndLetGo = "wait theirs w 0 0\nclose mine"
			pair[1-closer].Blocks(waitAndLetGo)
			pair[closer].Send(waitAndLetGo)
			if answers := pair[0].Answer() + " " + pair[1].Answer(); answers != "EDEADLK ok" && answers != "ok EDEADLK" {
				w.T.Fatal(answers)
			}
			pair[0].Reap()
			pair[1].Reap()
		}
	})
}

func TestLibraryFindsNoLockOnceCloseHasReturned(t *testing.T) {
	w := kit.New(t)
	p := w.Peer().Do("open lib %s/file", w.Dir)
	mount := w.Mount().Dir
	for range testutil.Scale(1000, 50_000) {
		// In one write, so that the library's request follows the close at once.
		p.Send("kopen f %s/file\nlock f w 0 0\nclose f\nlock lib w 0 0\nlock lib u 0 0", mount)
		for range 5 {
			p.Gets("ok")
		}
	}
}

func TestTransfersThroughMountAndLibraryAreExact(t *testing.T) {
	const accounts = 20
	for passthrough, each := range map[string]int{"on": testutil.Scale(2000, 10_000), "off": testutil.Scale(1000, 10_000)} {
		t.Run("passthrough="+passthrough, func(t *testing.T) {
			w := kit.New(t)
			w.Fast = passthrough == "on"
			kit.Must(t, os.WriteFile(w.Dir+"/bank", make([]byte, 16*accounts), 0o666))
			mount := w.Mount("--passthrough", passthrough).Dir
			ways := []string{"kopen f " + mount, "open f " + w.Dir, "kopen f " + mount, "open f " + mount}
			var peers []*kit.Peer
			for i := range 8 {
				peers = append(peers, w.Peer().Do("%s/bank", ways[i%4]))
			}
			for i, p := range peers {
				p.Send("transfer f %d %d %d", i, each, accounts)
			}
			for _, p := range peers {
				if answer := p.Answer(); answer != "ok" {
					t.Fatal(answer)
				}
			}
			var bank [accounts]struct{ Balance, Changes int64 }
			data, err := os.ReadFile(w.Dir + "/bank")
			kit.Must(t, err)
			_, err = binary.Decode(data, binary.LittleEndian, &bank)
			kit.Must(t, err)
			var total, changes int64
			for _, account := range bank {
				total, changes = total+account.Balance, changes+account.Changes
			}
			if total != 0 || changes != int64(8*each) {
				t.Fatalf("the total is %d after %d transfers", total, changes)
			}
		})
	}
}

func TestGoroutinesGetNoFalseDeadlock(t *testing.T) {
	w := kit.New(t)
	kit.Must(t, os.WriteFile(w.Dir+"/counter", make([]byte, 8), 0o666))
	w.Peer().Do("goroutines %s/counter 32 50", w.Mount().Dir)
	if data, _ := os.ReadFile(w.Dir + "/counter"); binary.LittleEndian.Uint64(data) != 32*50 {
		t.Fatalf("counted %v", data)
	}
}

func TestEnforcementKnowsTheLibrarysDescriptor(t *testing.T) {
	w := kit.New(t)
	mount := w.Mount("--mandatory").Dir
	lib, plain := w.Peer().Do("open f %s/file; open g %[1]s/file; lock f w 0 10; write f 0 mine", mount), w.Peer().Do("kopen f %s/file", mount)
	lib.Expect("EACCES", "write g 0 x")
	plain.Expect("EACCES", "write f 9 x")
	plain.Do("write f 10 x")
	lib.Kill()
	plain.Do("write f 0 x")
}
