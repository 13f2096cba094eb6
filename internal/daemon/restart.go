package daemon

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/recovery"
	"github.com/rlfs/rlfs/internal/mounts/usage"
	"github.com/rlfs/rlfs/internal/statelog"
)

// This file has the server's own part in outlasting a process: which volumes there are, and what they
// show. Package recovery has what is inside each.

// Serve mounts as [Mount] does, for a server that has a keeper. If the state log is not empty, it takes
// over the mount of the server that has written it instead.
func Serve(options Options, config *recovery.Config) (*Server, error) {
	s := newServer()
	s.recovery = config
	s.counts = (*locks.Counts)(config.Log.Counters())
	buckets := config.Log.Buckets()
	if len(buckets) == 0 {
		config.Log.Inherited.Close()
		s.bucket = config.Log.NewBucket()
		return s, s.mount(options)
	}
	s.bucket = buckets[0]
	return s, s.takeOver(options, buckets[1:])
}

// Drain prepares for an upgrade. It lets the requests that are under way finish, if they do so in time.
func (s *Server) Drain(deadline time.Time) {
	for v := range s.liveVolumes.Range {
		v.(*volume).recovery.Drain(deadline)
	}
}

// saveLocked writes the server's record. Without a keeper it does nothing.
func (s *Server) saveLocked() {
	record := statelog.Server{Flags: uint64(s.flags), Source: int64(s.sourceFD)}
	s.bucket.Put(statelog.KindServer, 0, statelog.Bytes(&record),
		statelog.Text(s.settings.source), statelog.Text(s.settings.dir), statelog.Text(s.settings.given))
}

// loadLocked undoes saveLocked. The paths come from the record, since the mount may cover those of the options.
func (s *Server) loadLocked(options Options) (err error) {
	record, texts := statelog.Cut[statelog.Server](s.bucket.Get(statelog.KindServer, 0))
	source, texts := statelog.CutText(texts)
	dir, texts := statelog.CutText(texts)
	given, _ := statelog.CutText(texts)
	s.settings, err = options.check(given)
	if err != nil {
		return err
	}
	s.settings.source = source
	s.settings.dir = dir
	s.flags = uintptr(record.Flags)
	if taken := s.bucket.Inherited().Take(int(record.Source)); taken {
		s.sourceFD = int(record.Source)
	}
	return nil
}

// saveLocked writes a volume's record. Without a keeper it does nothing.
func (v *volume) saveLocked() {
	record := statelog.Volume{
		Dev: v.Dev, Birth: v.birth, OriginDev: v.origin.dev, OriginID: int32(v.origin.id), MountedDev: v.mountedDev,
		Filesystem: v.filesystem, Limits: uint64(v.limits), Remote: v.remote, MapsDirect: v.directMappings,
		Device: int32(v.deviceFD), Root: int32(v.rootFD), Private: -1,
	}
	v.withPrivateFD(func(fd int) { record.Private = int32(fd) })
	if v.sourceAtime != nil {
		record.Atime = uint64(*v.sourceAtime)
		record.AtimeKnown = true
	}
	v.bucket.Put(statelog.KindVolume, 0, statelog.Bytes(&record), statelog.Text(v.inner))
}

// restoreVolumeLocked undoes that, and restores the volume's parts. It returns the volume even if it fails.
func (s *Server) restoreVolumeLocked(bucket *statelog.Bucket) (*volume, error) {
	record, texts := statelog.Cut[statelog.Volume](bucket.Get(statelog.KindVolume, 0))
	inner, _ := statelog.CutText(texts)
	v := s.newVolume(inner)
	v.bucket = bucket
	v.Dev = record.Dev
	v.birth = record.Birth
	v.origin = mountKey{int(record.OriginID), record.OriginDev}
	v.mountedDev = record.MountedDev
	v.filesystem = record.Filesystem
	v.remote = record.Remote
	v.limits = uintptr(record.Limits)
	v.directMappings = record.MapsDirect
	v.deviceFD = int(record.Device)
	v.rootFD = int(record.Root)
	if record.AtimeKnown {
		v.sourceAtime = new(uintptr(record.Atime))
	}

	inherited := bucket.Inherited()
	if hasPrivate := inherited.Take(int(record.Private)); hasPrivate {
		v.private = os.NewFile(uintptr(record.Private), v.Source)
	}
	hasDevice := inherited.Take(v.deviceFD)
	hasRoot := inherited.Take(v.rootFD)
	if !hasDevice || !hasRoot {
		return v, errors.New("its descriptors were not handed over")
	}
	if err := s.assembleLocked(v); err != nil {
		return v, err
	}
	return v, v.recovery.Restore()
}

// takeOver carries on an earlier server's mount. If it fails it cleans up nothing, so that another server can try.
func (s *Server) takeOver(options Options, buckets []*statelog.Bucket) error {
	finishers, err := s.restoreAndServe(options, buckets)
	if err != nil {
		return err
	}

	// The keeper takes this server to work once the replays are over, which a slow source must not prevent.
	var replays sync.WaitGroup
	for _, finish := range finishers {
		replays.Go(finish)
	}
	replayed := make(chan struct{})
	go func() {
		replays.Wait()
		close(replayed)
	}()
	select {
	case <-replayed:
	case <-time.After(time.Second):
	}
	return nil
}

// restoreAndServe returns what recovery.Volume.Replay has returned for each volume.
func (s *Server) restoreAndServe(options Options, buckets []*statelog.Bucket) (finishers []func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.loadLocked(options); err != nil {
		return nil, err
	}
	unix.Umask(0) // each request brings its caller's
	// This one stands in if the outermost volume had ended already.
	s.top = s.newVolume("")
	close(s.top.done)

	var volumes []*volume
	for _, bucket := range buckets {
		if bucket.Get(statelog.KindVolume, 0) == nil { // the server died while it mounted this one
			bucket.Close()
			continue
		}
		v, err := s.restoreVolumeLocked(bucket)
		if err != nil {
			return nil, fmt.Errorf("take over %s: %w", v.Dir, err)
		}
		volumes = append(volumes, v)
	}
	for _, v := range volumes {
		finishers = append(finishers, v.recovery.Replay(v.rootFD, s.logBlamed))
	}
	s.recovery.Log.Inherited.Close()

	table := readMountTable()
	for _, v := range volumes {
		s.serve(v)
		if v.isOutermost() {
			s.top = v
		} else if table.find(v) != nil { // otherwise it is detached, and ends with its last file
			s.inner[v.origin.id] = v
		}
	}
	s.runLocked()
	return finishers, nil
}

func (s *Server) logBlamed(in *fuse.InHeader) {
	caller := usage.User{PID: int(in.Pid)}
	s.settings.log.Error("a request got EIO: each server that began it has died", "opcode", in.Opcode, "caller", caller.String())
	s.recovery.Blamed()
}
