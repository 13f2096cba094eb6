package main

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func crowdRows(p *places) []row {
	rate := func(role string, size int) func(place) sample {
		return func(p place) sample { return amid(p, role, size, timeOfRound) }
	}
	meanwhile := func(p place) sample {
		lock := lockAndUnlock(p)
		return amid(p, "dirs", 16, func(board) float64 { return lock() })
	}
	return []row{
		across(fmt.Sprintf("Mount: %d processes lock a file each", runtime.NumCPU()), rate("locks", runtime.NumCPU()), p.rlfs, p.bindfs),
		across("Mount: 16 processes lock a file each", rate("locks", 16), p.rlfs, p.bindfs),
		across("Slow source: 16 processes make and remove directories", rate("dirs", 16), p.slow, p.slowBindfs),
		across("Slow source: lock and unlock meanwhile", meanwhile, p.slow, p.slowBindfs),
	}
}

// amid takes a sample while so many helpers work, each on a name of its own.
func amid(p place, role string, size int, measure func(board) float64) sample {
	return func() float64 {
		defer unwind(len(cleanups))
		b := openBoard(root + "/board")
		cleanup(func() { _ = os.Remove(b.path) })
		helpers := make([]*exec.Cmd, size)
		for i := range helpers {
			helpers[i] = b.start(role, "", p.path(), i)
		}
		b.await(ready, int64(size))
		time.Sleep(*slice / 5)
		result := measure(b)
		b.words[stop].Store(1)
		for _, helper := range helpers {
			check(helper.Wait())
		}
		return result
	}
}

func timeOfRound(b board) float64 {
	before := b.words[counts].Load()
	start := time.Now()
	time.Sleep(2 * *slice)
	return float64(time.Since(start)) / float64(b.words[counts].Load()-before)
}

func (b board) work(role, path string) {
	var round func()
	if role == "locks" {
		lock := byKernel(path)
		round = func() { lock(unix.F_WRLCK, 0); lock(unix.F_UNLCK, 0) }
	} else {
		check(os.Mkdir(path, 0o755))
		round = func() { check(os.Mkdir(path+"/d", 0o755)); check(unix.Rmdir(path + "/d")) }
	}
	for b.words[ready].Add(1); b.words[stop].Load() == 0; b.words[counts].Add(1) {
		round()
	}
}

// slow takes as long over each request as an NFS server across a network.
type slow struct{ fuse.RawFileSystem }

func travel() { _ = unix.Nanosleep(&unix.Timespec{Nsec: 500_000}, nil) }

func (s slow) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	travel()
	return s.RawFileSystem.Lookup(cancel, in, name, out)
}

func (s slow) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	travel()
	return s.RawFileSystem.GetAttr(cancel, in, out)
}

func (s slow) Statx(cancel <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	travel()
	return s.RawFileSystem.Statx(cancel, in, out)
}

func (s slow) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	travel()
	return s.RawFileSystem.GetXAttr(cancel, in, name, dest)
}

func (s slow) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	travel()
	return s.RawFileSystem.Mkdir(cancel, in, name, out)
}

func (s slow) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	travel()
	return s.RawFileSystem.Rmdir(cancel, in, name)
}

func (s slow) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	travel()
	return s.RawFileSystem.SetAttr(cancel, in, out)
}

func (s slow) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	travel()
	return s.RawFileSystem.SetLk(cancel, in)
}

func (s slow) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	travel()
	return s.RawFileSystem.SetLkw(cancel, in)
}
