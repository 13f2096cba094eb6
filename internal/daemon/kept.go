package daemon

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/statelog"
)

// Kept is how the rlfs command mounts, or takes over the mount of a server that has died. Other programs use [Mount].
func Kept(options Options, tenure *statelog.RecoveryConfig) (*Server, error) {
	s := newServer(tenure)
	s.counts = (*locks.Counts)(tenure.Log.Counters())
	books := tenure.Log.Buckets()
	if len(books) == 0 {
		tenure.Log.Inherited.Close()
		s.book = tenure.Log.NewBucket()
		return s, s.mount(options)
	}
	s.book = books[0]
	return s, s.resume(options, books[1:])
}

// Drain lets the requests that are under way finish, if they do so in time.
func (s *Server) Drain(deadline time.Time) {
	for journal, v := range s.journals.Range {
		// A successor of release 0.2.0 takes each writable handle's descriptor to be open for writing.
		v.(*volume).files.KeepWriteAccess()
		journal.(*fusedev.Journal).Drain(deadline)
	}
}

// Passthrough reports whether the kernel moves the outermost mount's data without the daemon.
func (s *Server) Passthrough() bool { return s.top.files != nil && s.top.files.HasPassthrough() }

// Stop unmounts, and returns when the mount has ended. A busy mount over its own source stays
// until it is free: to detach it would let newcomers at the files beneath, past the locks still held.
func (s *Server) Stop(busy func(reason error)) {
	err := s.Unmount(false)
	if err != nil {
		busy(err)
		if s.Source() != s.Dir() {
			err = s.Unmount(true)
		}
	}
	// The kernel has no notice for a mount that becomes free.
	for pause := 20 * time.Millisecond; err != nil; pause = min(pause+pause/4, time.Second) {
		select {
		case <-s.done:
			return
		case <-time.After(pause):
		}
		var mount mounts.Mount
		if mount, err = s.locate(); err == nil {
			err = tryUnmount(mount, false, s.restoreInner)
		}
	}
	<-s.done
}

func (s *Server) save() {
	set := s.settings
	record := statelog.Server{Flags: uint64(s.flags), Source: int64(s.source)}
	s.book.Put(statelog.KindServer, 0, statelog.Bytes(&record), statelog.Text(set.source), statelog.Text(set.dir), statelog.Text(set.given))
}

func (v *volume) save() {
	record := statelog.Volume{
		Dev: v.Dev, Birth: v.birth, OriginDev: v.origin.dev, OriginID: int32(v.origin.id), MountedDev: v.mountedDev,
		Filesystem: v.filesystem, Limits: uint64(v.limits), Remote: v.remote, MapsDirect: v.mapsDirect,
		Device: int32(v.device), Root: int32(v.root), Private: -1,
	}
	if raw, err := v.private.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { record.Private = int32(fd) })
	}
	if v.atime != nil {
		record.Atime = uint64(*v.atime)
		record.AtimeKnown = true
	}
	v.book.Put(statelog.KindVolume, 0, statelog.Bytes(&record), statelog.Text(v.inner))
}

// resume cleans up nothing when it fails, so that another server can try.
func (s *Server) resume(options Options, books []*statelog.Bucket) (err error) {
	inherited := s.tenure.Log.Inherited
	saved, texts := statelog.Cut[statelog.Server](s.book.Get(statelog.KindServer, 0))
	source, texts := statelog.CutText(texts)
	dir, texts := statelog.CutText(texts)
	given, _ := statelog.CutText(texts)
	if s.settings, err = options.check(given); err != nil {
		return err
	}
	s.settings.source = source
	s.settings.dir = dir
	s.flags = uintptr(saved.Flags)
	if inherited.Take(int(saved.Source)) {
		s.source = int(saved.Source)
	}
	s.top = s.newVolume("") // stands if the mount has all but ended
	close(s.top.done)
	unix.Umask(0)

	var volumes []*volume
	for _, book := range books {
		if book.Get(statelog.KindVolume, 0) == nil {
			book.Close()
			continue
		}
		v, err := s.resumeVolume(book)
		if err != nil {
			return fmt.Errorf("take over %s: %w", v.Dir, err)
		}
		volumes = append(volumes, v)
	}
	var finishers []func()
	for _, v := range volumes {
		closeLeftovers := v.files.Adopt(os.Geteuid() == 0)
		wait := v.conn.Resume(v.journal, s.tenure.Faulted, s.refused)
		finishers = append(finishers, func() { wait(); closeLeftovers() })
	}
	inherited.Close()
	s.serveAgain(volumes)

	var replays sync.WaitGroup
	for _, finish := range finishers {
		replays.Go(finish)
	}
	replayed := make(chan struct{})
	go func() { replays.Wait(); close(replayed) }()
	select {
	case <-replayed:
	case <-time.After(time.Second): // the source is slow
	}
	return nil
}

func (s *Server) resumeVolume(book *statelog.Bucket) (*volume, error) {
	saved, texts := statelog.Cut[statelog.Volume](book.Get(statelog.KindVolume, 0))
	inner, _ := statelog.CutText(texts)
	v := s.newVolume(inner)
	v.book = book
	v.Dev = saved.Dev
	v.birth = saved.Birth
	v.mountedDev = saved.MountedDev
	v.origin = origin{int(saved.OriginID), saved.OriginDev}
	v.limits = uintptr(saved.Limits)
	v.filesystem = saved.Filesystem
	v.remote = saved.Remote
	v.device = int(saved.Device)
	v.root = int(saved.Root)
	v.mapsDirect = saved.MapsDirect
	if saved.AtimeKnown {
		v.atime = new(uintptr(saved.Atime))
	}
	if book.Inherited().Take(int(saved.Private)) {
		v.private = os.NewFile(uintptr(saved.Private), v.Source)
	}
	if !book.Inherited().Take(v.device) || !book.Inherited().Take(v.root) {
		return v, errors.New("its descriptors were not handed over")
	}
	if err := s.assemble(v); err != nil {
		return v, err
	}
	v.files.Resume()
	return v, v.locks.Resume()
}

func (s *Server) serveAgain(volumes []*volume) {
	s.mu.Lock()
	defer s.mu.Unlock()
	table := readMountTable()
	for _, v := range volumes {
		s.serve(v)
		if v.inner == "" {
			s.top = v
		} else if table.find(v) != nil { // otherwise it is detached, and ends with its last file
			s.inner[v.origin.id] = v
		}
	}
	s.run()
}

func (s *Server) refused(in *fuse.InHeader) {
	s.settings.log.Error("a request got EIO: each server that began it has died", "opcode", in.Opcode, "caller", usage.User{PID: int(in.Pid)}.String())
	s.tenure.Refused()
}
