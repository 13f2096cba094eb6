package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/fusedev"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/daemon/selfclient"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/creds"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// A volume is one FUSE mount of a server: of the source, or of a filesystem inside that.
type volume struct {
	mounts.Mount
	inner   string // where it is below the outermost one
	mountID int    // its own, in the mount table
	origin  origin // the mount that it shows
	// private is a copy of that mount without the mounts inside it, which takes this one's atime options; or nil.
	private    *os.File
	limits     uintptr  // the origin's, as last seen
	atime      *uintptr // the origin's own atime options, once known
	mountedDev uint64   // the origin's device as the mount table has it, which on btrfs is not that of its files
	filesystem int64    // the origin's type
	remote     bool     // other hosts may change it
	mapsDirect bool     // the kernel has been told that files with direct I/O can be mapped
	birth      uint32   // see table.MountID
	// The descriptors of /dev/fuse and of the source.
	device, root int

	book    *statelog.Bucket
	journal *fusedev.Journal
	conn    *fusedev.Conn
	files   *passthrough.FS
	locks   *locks.Manager
	done    chan struct{}
}

// An origin tells a mount from a later one with its ID.
type origin struct {
	id  int
	dev uint64
}

func originOf(fd int) (origin, uint32) {
	var st unix.Statx_t
	_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID|unix.STATX_TYPE, &st)
	return origin{int(st.Mnt_id), unix.Mkdev(st.Dev_major, st.Dev_minor)}, uint32(st.Mode & unix.S_IFMT)
}

func (s *Server) newVolume(inner string) *volume {
	v := &volume{inner: inner, done: make(chan struct{})}
	v.Source = path.Join(s.settings.source, inner)
	v.Dir = path.Join(cmp.Or(s.dirNow, s.settings.dir), inner)
	return v
}

// mountVolume shows a source, which stays the caller's, on what target leads to.
func (s *Server) mountVolume(v *volume, source int, target string) (err error) {
	var st unix.Statfs_t
	if err := unix.Fstatfs(source, &st); err != nil {
		return err
	}
	v.limits = limitsOf(&st)
	v.filesystem = int64(st.Type)
	spec := fusedev.Spec{Source: v.Source, Dir: target, Flags: s.flags | v.limits, AllowOther: s.settings.allowOther}
	v.origin, spec.Kind = originOf(source)
	// The copy is made first: of a source that is mounted over, it would be one of the new mount.
	root, err := unix.OpenTree(source, "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH)
	if err == nil {
		v.private = os.NewFile(uintptr(root), v.Source)
		source = root
	}
	before, _ := mounts.List()
	if v.device, err = fusedev.Mount(spec); err != nil {
		_ = v.private.Close()
		return err
	}
	v.book = s.tenure.Log.NewBucket()
	if err = s.equip(v, source, before); err != nil {
		v.book.Close()
		_ = unix.Close(v.device)
		_ = v.private.Close()
		_ = fusedev.Unmount(v.Dir, true)
		return err
	}
	if v.inner == "" {
		s.tenure.Mounted(v.Source, v.Dir, v.Dev)
		s.keepOut(v)
	}
	if !s.serve(v) {
		_ = fusedev.Unmount(v.Dir, true)
		return errors.New("the kernel ended the connection at once")
	}
	return nil
}

// equip readies a new mount, which nothing may touch before it is served.
func (s *Server) equip(v *volume, source int, before []mounts.Mount) error {
	list, err := mounts.List()
	stacked := false
	for _, mount := range list {
		stacked = stacked || mount.Dev == v.origin.dev
		if mount.Dir == v.Dir && !slices.Contains(before, mount) {
			v.Dev = mount.Dev
		}
	}
	if v.Dev == 0 {
		return errors.Join(errors.New("the mount is not in /proc/self/mountinfo"), err)
	}
	v.remote = s.settings.Mirror || !s.settings.NoMirror && backing.Remote(v.filesystem) && !stacked
	// Only a mount with pages of its own needs that, and a mapping would get round enforced locks.
	passesThrough := s.passthrough(v) && creds.IsRealRoot()
	v.mapsDirect = s.settings.enforced == nil && !passesThrough
	v.birth = table.MountIDOf(v.Dev).Birth
	if v.root, err = unix.Open(proc.FDPath(source), unix.O_PATH|unix.O_CLOEXEC, 0); err != nil {
		return err
	}
	if err = s.assemble(v); err != nil {
		_ = unix.Close(v.root)
	}
	return err
}

// passthrough is off on a remote source: a program could go on writing after other hosts have taken a dead daemon's locks.
func (s *Server) passthrough(v *volume) bool { return !s.settings.NoPassthrough && !v.remote }

func (s *Server) assemble(v *volume) (err error) {
	set := s.settings
	v.identify()
	selfclient.Prepare() // before there is another epoll set than Go's
	if v.conn, err = fusedev.NewConn(v.device, set.Poll, set.log); err != nil {
		return err
	}
	config := passthrough.Config{Root: v.root, Dir: v.Dir, Dev: v.Dev, Kernel: v.conn, Passthrough: s.passthrough(v), Remote: v.remote, Book: v.book, Log: set.log}
	config.DirectMappings = v.mapsDirect
	config.LeadsToMount = func(name string) bool { return s.leadsToMount(path.Join(v.inner, name)) }
	if set.enforced != nil {
		config.Enforced = func(name string) bool { return set.enforced(path.Join(v.inner, name)) }
	}
	if v.files, err = passthrough.New(config); err != nil {
		v.conn.Abandon()
		return err
	}
	v.apply(s.flags)
	v.journal = fusedev.NewJournal(v.book, v.files)
	v.locks = locks.New(locks.Config{
		Files: v.files, Mount: table.MountID{Dev: uint32(v.Dev), Birth: v.birth}, Top: set.dir, Inner: v.inner,
		Prefix: set.prefix, Rules: set.rules, Detect: !set.NoDeadlock, Fair: set.Fair, Mirror: set.mirroring(), Remote: v.remote,
		Log: set.log, OnWait: set.OnWait, Counts: s.counts, Book: v.book, PID: s.tenure.Daemon,
	})
	return nil
}

// serve reports whether the kernel's greeting was answered. Either way, the volume is closed when its mount has ended.
func (s *Server) serve(v *volume) bool {
	base := &filesystem{FS: v.files, locks: v.locks}
	if v.inner == "" {
		base.control = s.control
	}
	var raw fuse.RawFileSystem = base
	if s.settings.enforced != nil {
		raw = &enforcing{base}
	}
	s.journals.Store(v.journal, v)
	greeted := v.conn.Start(raw, s.protocol(v), v.locks, v.journal)
	s.volumes.Go(func() {
		v.conn.Wait()
		s.journals.Delete(v.journal)
		v.files.StopSweeping()
		v.locks.Close(v.files.Close)
		v.book.Close()
		v.conn.Close()
		_ = v.private.Close()
		close(v.done)
	})
	return greeted
}

// apply makes the generic options take effect beyond the kernel's own part in them,
// and lifts from the private copy the limits that its origin no longer has.
func (v *volume) apply(flags uintptr) {
	defer v.save()
	v.files.SetFlags(flags)
	raw, err := v.private.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		var st unix.Statfs_t
		if v.atime == nil && unix.Fstatfs(int(fd), &st) == nil {
			v.atime = new(uintptr(st.Flags) & (unix.ST_NOATIME | unix.ST_NODIRATIME))
			if st.Flags&(unix.ST_NOATIME|unix.ST_RELATIME) == 0 {
				*v.atime |= unix.MS_STRICTATIME
			}
		}
		if v.atime != nil && flags&(unix.MS_NOATIME|unix.MS_STRICTATIME) == 0 {
			flags |= *v.atime // without a word from the user, the source's own way stands
		}
		attr := unix.MountAttr{Attr_clr: unix.MOUNT_ATTR__ATIME | unix.MOUNT_ATTR_NODIRATIME | plainLimits&^uint64(v.limits)}
		if flags&unix.MS_NOATIME != 0 {
			attr.Attr_set = unix.MOUNT_ATTR_NOATIME
		} else if flags&unix.MS_STRICTATIME != 0 {
			attr.Attr_set = unix.MOUNT_ATTR_STRICTATIME
		}
		if flags&unix.MS_NODIRATIME != 0 {
			attr.Attr_set |= unix.MOUNT_ATTR_NODIRATIME
		}
		_ = unix.MountSetattr(int(fd), "", unix.AT_EMPTY_PATH, &attr)
	})
}

func (s *Server) protocol(v *volume) *fuse.MountOptions {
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
	if v.mapsDirect {
		options.ExtraCapabilities |= fuse.CAP_DIRECT_IO_ALLOW_MMAP
	}
	if !v.remote {
		options.DisabledCapabilities = fuse.CAP_AUTO_INVAL_DATA // package files decides when pages go
	}
	if !s.passthrough(v) {
		options.DisabledCapabilities |= fuse.CAP_PASSTHROUGH
	} else if v.filesystem == unix.OVERLAYFS_SUPER_MAGIC {
		options.MaxStackDepth = 2
	}
	return options
}
