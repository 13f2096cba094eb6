package library_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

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
	f := open(t, w.Dir+"/file")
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

func TestShmsThatShareNoDirectoryMeetInTheKernel(t *testing.T) {
	for name, setUp := range map[string]string{
		"a file mounted by itself": "touch $d/file && mount --bind $top/file $d/file",
		"hard links":               "ln $top/file $d/file",
		"an unreadable directory":  "rmdir $d && ln -s $top $d && chmod 711 $top",
	} {
		t.Run(name, func(t *testing.T) {
			w := kit.New(t)
			kit.Must(t, os.WriteFile(w.Dir+"/file", nil, 0o666))
			kit.Must(t, errors.Join(os.Chmod(w.Dir+"/file", 0o666), os.Chmod(w.Dir+"/..", 0o755), os.Chmod(w.Dir, 0o755)))
			var peers []*kit.Peer
			for i := range 2 {
				dir := fmt.Sprint(w.Dir, "/", i)
				p := w.PeerWithOwnShm("top="+w.Dir, "d="+dir, "mkdir -m 755 $d", setUp)
				peers = append(peers, p.Do("become 1001; open f %s/file", dir))
			}
			peers[0].Do("lock f w 0 1")
			peers[1].Do("lock f w 1 1").Expect("EAGAIN", "lock f w 0 1")
		})
	}
}

func TestAFileMountedByItselfFindsAnEarlierUsersMarker(t *testing.T) {
	w := kit.New(t)
	first := opened(w).Do("lock f w 0 1")
	second := w.PeerWithOwnShm("cd "+w.Dir, "mkdir box", "touch box/file", "mount --bind file box/file").Do("open f %s/box/file", w.Dir)
	second.Expect("ENOLCK", "lock f w 0 1")
	first.Do("close f")
	second.Do("lock f w 0 1")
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
