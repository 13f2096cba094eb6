package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/auditor"
	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/daemon/recovery"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// A volume is one FUSE mount of a server: of the source, or of a filesystem inside that.
type volume struct {
	mounts.Mount
	inner   string // its path below the outermost volume, or "" for that itself
	mountID int    // its own, in the mount table
	birth   uint32 // see table.MountID

	// These describe its origin, which is the mount that it shows.
	origin      mountKey
	mountedDev  uint64   // as the mount table has it, which on btrfs is not the device of its files
	filesystem  int64    // as statfs gives it
	remote      bool     // other hosts may change it
	limits      uintptr  // its limitFlags, as last seen
	sourceAtime *uintptr // its own atime options, once known

	// directMappings says that the kernel has been told that handles with direct I/O can be mapped.
	directMappings bool

	deviceFD int // of /dev/fuse
	rootFD   int // of the source, which files takes over
	// private is a copy of the origin without the mounts inside it, or nil. Only root can make one.
	// It takes this volume's atime options, without a change for anyone else. It is an os.File, since
	// a remount may come just as the volume ends.
	private *os.File

	// marker shows the mount to library users of the source that have another /dev/shm. It may be nil.
	marker *os.File

	conn    *fusedev.Conn
	files   *passthrough.FS // nil if the volume could not be mounted
	locks   *locks.Manager
	auditor *auditor.Auditor
	// bucket and recovery are nil for a server that has no keeper.
	bucket   *statelog.Bucket
	recovery *recovery.Volume

	done chan struct{} // closed when it has ended
}

func (s *Server) newVolume(inner string) *volume {
	v := &volume{inner: inner, done: make(chan struct{})}
	v.Source = path.Join(s.settings.source, inner)
	v.Dir = path.Join(cmp.Or(s.dirNow, s.settings.dir), inner)
	return v
}

func (v *volume) isMounted() bool { return v.files != nil }

func (v *volume) isOutermost() bool { return v.inner == "" }

// mountVolumeLocked mounts a volume on what target leads to, and serves it. source stays the caller's.
func (s *Server) mountVolumeLocked(v *volume, source int, target string) (err error) {
	var st unix.Statfs_t
	if err := unix.Fstatfs(source, &st); err != nil {
		return err
	}
	v.limits = limitsOf(&st)
	v.filesystem = int64(st.Type)
	spec := fusedev.Spec{Source: v.Source, Dir: target, Flags: s.flags | v.limits, AllowOther: s.settings.allowOther}
	v.origin, spec.Kind = mountKeyOf(source)

	// The copy is made first: of a source that is mounted over, it would be a copy of the new mount.
	if private, err := unix.OpenTree(source, "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH); err == nil {
		v.private = os.NewFile(uintptr(private), v.Source)
		source = private
	}
	earlier, _ := mounts.List() // if the table cannot be read, prepareVolumeLocked fails
	v.deviceFD, err = fusedev.Mount(spec)
	if err != nil {
		_ = v.private.Close()
		return err
	}
	if err := s.prepareVolumeLocked(v, source, earlier); err != nil {
		v.bucket.Close()
		_ = unix.Close(v.deviceFD)
		_ = v.private.Close()
		_ = fusedev.Unmount(v.Dir, true) // if this fails, the next mount clears it
		return err
	}

	if v.isOutermost() {
		if s.recovery != nil {
			s.recovery.Mounted(v.Source, v.Dir, v.Dev)
		}
		s.barrier = newBarrier(v.conn.RaiseBarrier(), s.settings.log)
	}
	started := s.serve(v)
	if !started {
		_ = fusedev.Unmount(v.Dir, true) // if this fails, the next mount clears it
		return errors.New("the kernel ended the connection at once")
	}
	return nil
}

// prepareVolumeLocked readies a new mount, which nothing may touch before it is served. So its device
// number is found by comparing the mount table with the earlier one, and not by a stat.
func (s *Server) prepareVolumeLocked(v *volume, source int, earlier []mounts.Mount) error {
	now, err := mounts.List()
	overRlfs := false
	for _, mount := range now {
		overRlfs = overRlfs || mount.Dev == v.origin.dev
		if mount.Dir == v.Dir && !slices.Contains(earlier, mount) {
			v.Dev = mount.Dev
		}
	}
	if v.Dev == 0 {
		return errors.Join(errors.New("the mount is not in /proc/self/mountinfo"), err)
	}
	v.birth = table.MountIDOf(v.Dev).Birth

	isNetwork := backing.Remote(v.filesystem) && !overRlfs
	v.remote = s.settings.Mirror || isNetwork && !s.settings.NoMirror
	// Only a mount with pages of its own needs direct mappings, and they would get round enforced locks.
	passesThrough := s.allowsPassthrough(v) && creds.IsRealRoot()
	v.directMappings = !passesThrough && s.settings.enforced == nil

	v.rootFD, err = unix.Open(proc.FDPath(source), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	if s.recovery != nil {
		v.bucket = s.recovery.Log.NewBucket()
	}
	if err := s.assembleLocked(v); err != nil {
		_ = unix.Close(v.rootFD)
		return err
	}
	return nil
}

// allowsPassthrough is false on a remote source: a program could go on writing after other hosts
// have taken a dead daemon's locks.
func (s *Server) allowsPassthrough(v *volume) bool { return !s.settings.NoPassthrough && !v.remote }

// assembleLocked makes a volume's parts, with no state yet.
func (s *Server) assembleLocked(v *volume) (err error) {
	v.findMountID()
	selfclient.Prepare() // NewConn is about to make an epoll set
	v.conn, err = fusedev.NewConn(v.deviceFD, s.settings.Poll, s.settings.log)
	if err != nil {
		return err
	}

	filesConfig := s.filesConfig(v)
	locksConfig := s.locksConfig(v)
	if s.recovery != nil {
		v.recovery = recovery.New(s.recovery, v.bucket)
		v.recovery.Configure(&filesConfig, &locksConfig)
	}
	v.files, err = passthrough.New(filesConfig)
	if err != nil {
		v.conn.Abandon()
		return err
	}
	waitForReleases := func(ctx context.Context, node uint64) error { return v.locks.WaitForReleases(ctx, node) }
	v.auditor = auditor.New(auditor.Config{Files: v.files, Top: locksConfig.Top, Findings: &s.findings, Log: s.settings.log, WaitForReleases: waitForReleases})
	locksConfig.Files = v.files
	locksConfig.Observer = v.auditor
	v.locks = locks.New(locksConfig)
	if v.recovery != nil {
		v.recovery.Attach(recovery.Parts{Conn: v.conn, Files: v.files, Locks: v.locks})
	}
	// An earlier server's marker still stands at this point. A network source is not asked, since it
	// could hold a restart up.
	if !backing.Remote(v.filesystem) {
		v.marker = othershm.SetForMount(v.rootFD, !s.settings.NoMirror)
	}
	v.applyFlagsLocked(s.flags)
	return nil
}

func (s *Server) filesConfig(v *volume) passthrough.Config {
	config := passthrough.Config{
		Root:           v.rootFD,
		Mount:          v.Mount,
		Kernel:         v.conn,
		Log:            s.settings.log,
		Passthrough:    s.allowsPassthrough(v),
		MirrorsLocks:   !s.settings.NoMirror,
		Remote:         v.remote,
		DirectMappings: v.directMappings,
		LeadsToMount:   func(name string) bool { return s.leadsToMount(path.Join(v.inner, name)) },
		Generation:     uint64(rand.Uint32()), // the kernel keeps 32 bits of it
	}
	if enforced := s.settings.enforced; enforced != nil {
		config.Enforced = func(name string) bool { return enforced(path.Join(v.inner, name)) }
	}
	return config
}

func (s *Server) locksConfig(v *volume) locks.Config {
	config := locks.Config{
		Mount:           table.MountID{Dev: uint32(v.Dev), Birth: v.birth},
		Top:             s.settings.dir,
		Inner:           v.inner,
		Prefix:          s.settings.prefix,
		PID:             os.Getpid(),
		DescriptionBase: rand.Uint64(),
		Rules:           s.settings.rules,
		Detect:          !s.settings.NoDeadlock,
		Fair:            s.settings.Fair,
		Mirror:          s.settings.mirroring(),
		Remote:          v.remote,
		Log:             s.settings.log,
		Counts:          s.counts,
		Refusals:        &s.refusals,
		OnWait:          s.settings.OnWait,
	}
	if s.recovery != nil {
		config.PID = s.recovery.Daemon
	}
	return config
}

// serve begins to answer a volume's requests, and reports whether the kernel's INIT was answered.
// Either way, the volume is closed when its mount has ended.
func (s *Server) serve(v *volume) (started bool) {
	handlers := fusedev.Handlers{Options: s.protocolOptions(v), Locker: v.locks}
	base := &filesystem{RawFileSystem: v.files, files: v.files, locks: v.locks, auditor: v.auditor}
	if v.recovery != nil {
		base.RawFileSystem = v.recovery.FS()
		handlers.Journal = v.recovery.Journal()
		handlers.OwnsProcess = true
	}
	if v.isOutermost() {
		base.control = s.control
	}
	handlers.FS = base
	if s.settings.enforced != nil {
		handlers.FS = &mandatoryFS{base}
	}
	if s.settings.private {
		handlers.FS = &privateFS{RawFileSystem: handlers.FS, files: v.files, dir: v.Dir, log: s.settings.log}
	}
	s.liveVolumes.Store(v, true)
	started = v.conn.Start(handlers)
	s.running.Go(func() {
		v.conn.Wait()
		s.liveVolumes.Delete(v)
		v.close()
	})
	return started
}

// close follows the end of the volume's last request.
func (v *volume) close() {
	v.files.Cache.Stop()
	v.locks.Close(v.files.Close)
	v.bucket.Close()
	v.conn.Close()
	_ = v.private.Close()
	_ = v.marker.Close()
	close(v.done)
}

// protocolOptions returns what go-fuse is to tell the kernel at INIT.
func (s *Server) protocolOptions(v *volume) *fuse.MountOptions {
	logger := s.settings.log
	options := &fuse.MountOptions{
		MaxWrite: fusedev.MaxIO, EnableLocks: true, EnableAcl: true, IDMappedMount: os.Geteuid() == 0,
		// A RELEASE is a background request. One held back by this limit would
		// fall behind the next lock request.
		MaxBackground: 1<<16 - 1,
		// Without KILLPRIV_V2 every write costs a GETXATTR round trip.
		ExtraCapabilities: fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT | fuse.CAP_READDIRPLUS_AUTO |
			fuse.CAP_IOCTL_DIR | fuse.CAP_NO_EXPORT_SUPPORT,
		Logger: slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
		PanicHandler: func(fault any) fuse.Status {
			logger.Error("request failed", "panic", fmt.Sprint(fault))
			return fuse.EIO
		},
	}
	if v.directMappings {
		options.ExtraCapabilities |= fuse.CAP_DIRECT_IO_ALLOW_MMAP
	}
	if !v.remote {
		options.DisabledCapabilities = fuse.CAP_AUTO_INVAL_DATA // package cache decides when pages go
	}
	if !s.allowsPassthrough(v) {
		options.DisabledCapabilities |= fuse.CAP_PASSTHROUGH
	} else if v.filesystem == unix.OVERLAYFS_SUPER_MAGIC {
		options.MaxStackDepth = 2 // overlayfs is itself stacked on another filesystem
	}
	return options
}
