package library_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/rllock"
	"github.com/rlfs/rlfs/test/internal/kit"
)

func TestASecondShmIsRefusedUnlessTheFirstMirrors(t *testing.T) {
	for _, c := range []struct{ first, second, same, other string }{
		{"open", "open", "ENOLCK", "ENOLCK"},
		{"open", "mopen", "ENOLCK", "ENOLCK"},
		{"mopen", "open", "EAGAIN", "ok"},
		{"mopen", "mopen", "EAGAIN", "ok"},
	} {
		t.Run(c.first+" then "+c.second, func(t *testing.T) {
			w := kit.New(t)
			first := w.Peer().Do("%s f %s/file; lock f w 0 1", c.first, w.Dir)
			second := w.PeerWithOwnShm().Do("%s f %s/file; %[1]s beside %[2]s/beside; lock beside w 0 0", c.second, w.Dir)
			second.Expect(c.same, "lock f w 0 1")
			second.Expect(c.other, "lock f w 1 1")
			if got := second.Ask("query f w 0 1"); got == "free" {
				t.Error("a query finds the range free")
			}
			first.Kill()
			second.Do("lock f w 0 1")
		})
	}
}

func TestOfTwoShmsThatStartAtOnceOneGetsTheLock(t *testing.T) {
	w := kit.New(t)
	peers := []*kit.Peer{w.PeerWithOwnShm(), w.PeerWithOwnShm()}
	for i := range 8 {
		for _, p := range peers {
			p.Do("open f %s/%d", w.Dir, i)
		}
		for _, p := range peers {
			p.Send("lock f w 0 1")
		}
		if got := []string{peers[0].Answer(), peers[1].Answer()}; !slices.Contains(got, "ok") || !slices.Contains(got, "ENOLCK") {
			t.Fatalf("got %q", got)
		}
	}
}

func TestAFileStaysMarkedForAsLongAsAnyCoOwnerHasIt(t *testing.T) {
	w := kit.New(t)
	other := w.PeerWithOwnShm().Do("open f %s/file", w.Dir)
	parent := opened(w).Do("lock f w 0 1; dup f g; close f")
	other.Expect("ENOLCK", "lock f w 0 1")
	child := parent.Spawn("fork").Spawn("exec")
	parent.Kill()
	other.Expect("ENOLCK", "lock f w 0 1")
	child.Do("close 0")
	other.Do("lock f w 0 1")
}

func TestAFileStaysMarkedThroughAForkAfterRootIsDropped(t *testing.T) {
	w := kit.New(t)
	other := w.PeerWithOwnShm().Do("open f %s/file", w.Dir)
	kit.Must(t, errors.Join(os.Chmod(w.Dir+"/file", 0o666), os.Chmod(w.Dir, 0o700)))
	parent := opened(w).Do("lock f w 0 1; become 1001")
	parent.Spawn("fork")
	parent.Do("close f").Kill()
	other.Expect("ENOLCK", "lock f w 0 1")
}

func TestAChildThatNeverCallsInitKeepsTheFileMarked(t *testing.T) {
	w := kit.New(t)
	f := kit.Open(t, w.Dir+"/file")
	kit.Must(t, f.Lock(background, 0, 1))
	child := exec.Command("sleep", "600")
	kit.Must(t, rllock.ForkWith(child, f))
	defer func() { _, _ = child.Process.Kill(), child.Wait() }()
	kit.Must(t, f.Close())
	w.PeerWithOwnShm().Do("open f %s/file", w.Dir).Expect("ENOLCK", "lock f w 0 1")
}

func TestEachOfManyFilesInADirectoryIsMarked(t *testing.T) {
	w := kit.New(t)
	first, second := w.Peer(), w.PeerWithOwnShm()
	for i := range 200 {
		first.Do("open %d %s/%[1]d; lock %[1]d w 0 0", i, w.Dir)
	}
	for i := 1; i < 199; i++ {
		first.Do("close %d", i)
	}
	for _, i := range []int{0, 199} {
		second.Do("open f %s/%d", w.Dir, i).Expect("ENOLCK", "lock f w 0 0")
	}
	first.Do("close 0; close 199")
	second.Do("lock f w 0 0")
}

// crowds are how many other files a process has locked first. Past a few, a file is marked in another way.
var crowds = []int{0, 40}

func lockOthers(p *kit.Peer, open, dir string, count int) *kit.Peer {
	for i := range count {
		p.Do("%s other%d %s/other%[2]d; lock other%[2]d w 0 0", open, i, dir)
	}
	return p
}

func TestShmsThatShareNoDirectoryFindEachOther(t *testing.T) {
	// Each lets a container reach $top/file as $d/file.
	for name, setUp := range map[string]string{
		"a file mounted by itself": "touch $d/file && mount --bind $top/file $d/file",
		"a hard link":              "ln $top/file $d/file",
		"an unreadable directory":  "rmdir $d && ln -s $top $d && chmod 711 $top",
	} {
		for _, crowd := range crowds {
			t.Run(fmt.Sprint(name, " among ", crowd), func(t *testing.T) {
				w := kit.New(t)
				box, spare := w.Dir+"/box", w.Dir+"/spare"
				kit.Must(t, errors.Join(os.WriteFile(w.Dir+"/file", nil, 0o666), os.Mkdir(spare, 0o777), os.Chmod(spare, 0o777)))
				kit.Must(t, errors.Join(os.Chmod(w.Dir+"/file", 0o666), os.Chmod(w.Dir+"/..", 0o755), os.Chmod(w.Dir, 0o755)))
				host := w.Peer()
				container := w.PeerWithOwnShm("top="+w.Dir, "d="+box, "mkdir -m 755 $d", setUp).Do("become 1001")
				lockOthers(host, "open", w.Dir, crowd)
				lockOthers(container, "open", spare, crowd)

				dirs := map[*kit.Peer]string{host: w.Dir, container: box}
				for first, second := range map[*kit.Peer]*kit.Peer{host: container, container: host} {
					first.Do("open f %s/file; lock f w 0 1", dirs[first])
					second.Do("open f %s/file", dirs[second]).Expect("ENOLCK", "lock f w 0 1")
					first.Do("close f")
					second.Do("lock f w 0 1; close f")
				}
			})
		}
	}
}

func TestAFileIsFoundAfterItsNameHasChanged(t *testing.T) {
	for name, change := range map[string]func(from, to string) error{
		"moved":   os.Rename,
		"removed": func(from, _ string) error { return os.Remove(from) },
	} {
		for open, want := range map[string]string{"open": "ENOLCK", "mopen": "EAGAIN"} {
			for _, crowd := range append(crowds, 600) {
				t.Run(fmt.Sprint(name, " after ", open, " among ", crowd), func(t *testing.T) {
					w := kit.New(t)
					first := lockOthers(w.Peer(), open, w.Dir, crowd).Do("%s f %s/file; lock f w 0 1", open, w.Dir)
					second := w.PeerWithOwnShm().Do("open f %s/file", w.Dir)
					kit.Must(t, errors.Join(os.Mkdir(w.Dir+"/done", 0o777), change(w.Dir+"/file", w.Dir+"/done/file")))
					second.Expect(want, "lock f w 0 1")
					second.Do("open new %s/done/new; lock new w 0 0", w.Dir)

					child := first.Spawn("fork")
					first.Kill()
					second.Expect(want, "lock f w 0 1")
					child.Kill()
					second.Do("wait f w 0 1")
				})
			}
		}
	}
}

func TestAnotherProgramsLockOnAnEventfdHidesNoMarkerAndRefusesNothing(t *testing.T) {
	for name, typ := range map[string]int16{"read": unix.F_RDLCK, "write": unix.F_WRLCK} {
		t.Run(name, func(t *testing.T) {
			w := kit.New(t)
			fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
			kit.Must(t, err)
			defer unix.Close(fd)
			// The markers of other programs on this machine may keep out a write lock on the whole.
			for start := int64(1 << 61); start < 1<<62; start += 1 << 53 {
				_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: typ, Start: start, Len: 1 << 53})
			}
			opened(w).Do("lock f w 0 1")
			kit.Must(t, errors.Join(os.Mkdir(w.Dir+"/done", 0o777), os.Rename(w.Dir+"/file", w.Dir+"/done/file")))
			second := w.PeerWithOwnShm().Do("open new %s/done/new; lock new w 0 0", w.Dir)
			second.Do("open f %s/done/file", w.Dir).Expect("ENOLCK", "lock f w 0 1")
		})
	}
}

func TestAMountFindsAShmThatItsSourcesMarkerDoesNotReach(t *testing.T) {
	for _, crowd := range crowds {
		t.Run(fmt.Sprint("among ", crowd), func(t *testing.T) {
			w := kit.New(t)
			w.Fast = true
			volume := t.TempDir()
			kit.Must(t, os.Mkdir(w.Dir+"/part", 0o777))
			container := w.PeerWithOwnShm("mount --bind " + w.Dir + "/part " + volume)
			lockOthers(container, "open", t.TempDir(), crowd).Do("open early %s/early; lock early w 0 1", volume)
			mount := w.Mount()
			host := lockOthers(w.Peer(), "kopen", mount.Dir, crowd)

			host.Do("kopen early %s/part/early", mount.Dir).Expect("ENOLCK", "lock early w 0 1")
			container.Do("close early")
			host.Do("lock early w 0 1")

			host.Do("kopen late %s/part/late; lock late w 0 1", mount.Dir)
			container.Do("open late %s/late; lock late w 1 1", volume).Expect("EAGAIN", "lock late w 0 1")
			host.Expect("EAGAIN", "lock late w 1 1")
		})
	}
}

func TestALibraryUserOfAMountIsFoundFromItsSource(t *testing.T) {
	for _, c := range []struct{ flag, open, want string }{
		{"--mirror=auto", "open", "ENOLCK"},
		{"--mirror=auto", "mopen", "EAGAIN"},
		{"--mirror=off", "mopen", "ENOLCK"},
	} {
		t.Run(c.flag+" "+c.open, func(t *testing.T) {
			w := kit.New(t)
			w.Fast = true
			volume := t.TempDir()
			kit.Must(t, os.Mkdir(w.Dir+"/part", 0o777))
			mount := w.Mount(c.flag)
			w.Peer().Do("%s f %s/part/file; lock f w 0 1", c.open, mount.Dir)
			container := w.PeerWithOwnShm("mount --bind " + w.Dir + "/part " + volume)
			for _, dir := range []string{w.Dir + "/part", volume} {
				container.Do("open f %s/file", dir).Expect(c.want, "lock f w 0 1")
			}
		})
	}
}

func TestAShmThatIsADirectoryInsideAMountsShmLocksThroughTheMount(t *testing.T) {
	w := kit.New(t)
	w.Fast = true
	mount := w.Mount()
	inner, err := os.MkdirTemp("/dev/shm", "container")
	kit.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(inner) })
	w.Peer().Do("kopen f %s/file; lock f w 0 1", mount.Dir)
	container := w.PeerAfter("mount --bind "+inner+" /dev/shm").Do("open f %s/file", mount.Dir)
	container.Expect("EAGAIN", "lock f w 0 1")
}

func TestAnotherShmInAMountsSourceMeetsTheMount(t *testing.T) {
	for flag, want := range map[string]string{"--mirror=auto": "EAGAIN", "--mirror=off": "ENOLCK"} {
		t.Run(flag, func(t *testing.T) {
			w := kit.New(t)
			w.Fast = true
			kit.Must(t, os.MkdirAll(w.Dir+"/a/b", 0o777))
			mount := w.Mount(flag)
			for _, name := range []string{"file", "a/b/file"} {
				w.Peer().Do("kopen f %s/%s; lock f w 0 1", mount.Dir, name)
				w.PeerWithOwnShm().Do("open f %s/%s", w.Dir, name).Expect(want, "lock f w 0 1")
			}
		})
	}
}
