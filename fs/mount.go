package fs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs/internal/device"
	"github.com/rlfs/rlfs/fs/internal/files"
	"github.com/rlfs/rlfs/fs/internal/locks"
	"github.com/rlfs/rlfs/internal/door"
	"github.com/rlfs/rlfs/internal/proc"
	"github.com/rlfs/rlfs/shm"
)

// Server is a mount that this process serves.
type Server struct {
	mount door.Mount
	locks *locks.Manager
	done  chan struct{}
}

// Stats count a mount's lock requests since it began.
type Stats struct {
	Grants    uint64 // locks and conversions granted
	Conflicts uint64 // requests refused with EAGAIN, and accesses refused with EACCES
	Deadlocks uint64
	Reaped    uint64 // dead owners removed
}

// A plan is a mount's options, checked.
type plan struct {
	*Options
	device.Spec
	rules     locks.Rules
	mandatory func(path string) bool
	prefix    string
	root      int
	stacked   bool     // the source is itself a stacked filesystem
	made      []string // directories to remove if the mount fails, innermost first
}

// Mount mounts, and returns once the mount works. A dead rlfs mount at the same
// place is cleared first. On failure nothing is left mounted or made.
func Mount(options Options) (*Server, error) {
	p := &plan{Options: &options, root: -1}
	server, err := p.mount()
	if err != nil {
		if p.root >= 0 {
			_ = unix.Close(p.root)
		}
		for _, dir := range p.made {
			_ = unix.Rmdir(dir)
		}
		return nil, fmt.Errorf("mount %s: %w", options.Dir, err)
	}
	return server, nil
}

func (p *plan) mount() (*Server, error) {
	if p.Options.Dir == "" {
		return nil, errors.New("no mount point given")
	}
	dir, err := filepath.Abs(p.Options.Dir)
	if err != nil {
		return nil, err
	}
	for _, step := range []func(dir string) error{p.parse, p.prepareDir, p.openSource} {
		if err := step(dir); err != nil {
			return nil, err
		}
	}
	fd, err := device.Mount(p.Spec)
	if err != nil {
		return nil, err
	}
	conn := device.NewConn(fd, p.Poll)
	server, err := p.serve(conn)
	if err != nil {
		conn.Close()
		_ = device.Unmount(p.Spec.Dir, true)
	}
	return server, err
}

func (p *plan) parse(dir string) (err error) {
	if p.Spec, err = p.spec(); err != nil {
		return err
	}
	if p.rules, err = locks.ParseRules(p.Owner, dir); err != nil {
		return err
	}
	if p.mandatory, err = p.Options.mandatory(dir); err != nil {
		return err
	}
	p.prefix, err = shm.Prefix()
	return err
}

func (p *plan) prepareDir(dir string) (err error) {
	if source := p.Options.Source; source != "" {
		if _, err := proc.Resolve(source); err != nil {
			return fmt.Errorf("source %s: %w", source, err)
		}
	}
	if p.Spec.Dir, err = proc.Resolve(dir); err == unix.ENOENT {
		for missing := dir; unix.Access(missing, unix.F_OK) == unix.ENOENT; missing = filepath.Dir(missing) {
			p.made = append(p.made, missing)
		}
		if err := os.MkdirAll(dir, 0o777); err != nil {
			return fmt.Errorf("cannot make the directory: %w", errors.Unwrap(err))
		}
		p.Spec.Dir, err = proc.Resolve(dir)
	}
	if err != nil {
		return err
	}
	if old, err := mountAt(p.Spec.Dir); err != nil {
		return err
	} else if old != nil && !old.Dead() {
		return errors.New("already mounted: run 'rlfs unmount' on it first")
	} else if old != nil {
		if err := device.Unmount(old.Dir, true); err != nil {
			return fmt.Errorf("clear the dead mount: %w", err)
		}
	}
	if info, err := os.Stat(p.Spec.Dir); err != nil {
		return errors.Unwrap(err)
	} else if !info.IsDir() {
		return fmt.Errorf("%w: the mount point must be one", unix.ENOTDIR)
	} else if p.Spec.Dir == "/" {
		return errors.New("the root directory cannot be a mount point")
	}
	return nil
}

func (p *plan) openSource(dir string) (err error) {
	source := cmp.Or(p.Options.Source, dir)
	if p.root, err = unix.Open(source, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err != nil {
		return fmt.Errorf("source %s: %w", source, err)
	}
	if p.Spec.Source, err = os.Readlink(proc.FD(p.root)); err != nil {
		return err
	}
	if strings.HasPrefix(p.Spec.Dir, strings.TrimSuffix(p.Spec.Source, "/")+"/") {
		return fmt.Errorf("the mount point is inside its source %s: choose one outside, or mount the source in place", source)
	}
	var st unix.Statfs_t
	if err := errors.Join(unix.Fstatfs(p.root, &st), unix.Access(proc.FD(p.root), unix.X_OK)); err != nil {
		return fmt.Errorf("source %s: %w", source, err)
	}
	p.Flags |= sourceLimits(&st)
	p.stacked = st.Type == unix.OVERLAYFS_SUPER_MAGIC
	return nil
}

// mountAt returns the uppermost rlfs mount on dir, or nil.
func mountAt(dir string) (*door.Mount, error) {
	mounts, err := door.Mounts()
	top, _ := proc.InodeAt(dir)
	for i := range mounts {
		if mounts[i].Dir == dir && mounts[i].Dev == top.Dev {
			return &mounts[i], nil
		}
	}
	return nil, err
}

func (p *plan) serve(conn *device.Conn) (*Server, error) {
	// Not mountAt: nothing may touch the mount before it is served.
	mounts, err := door.Mounts()
	server := &Server{done: make(chan struct{})}
	source, _ := proc.InodeAt(proc.FD(p.root))
	for _, mount := range mounts {
		if mount.Dev == source.Dev {
			source.Dev = 0
		} else if mount.Dir == p.Spec.Dir {
			server.mount = mount
		}
	}
	if server.mount.Dev == 0 {
		return nil, errors.Join(errors.New("the mount is not in /proc/self/mountinfo"), err)
	}
	unix.Umask(0) // each request brings its caller's
	config := files.Config{Root: p.root, Dev: server.mount.Dev, Direct: p.mandatory}
	// With passthrough a program could go on writing after a dead daemon's mirrored locks are gone.
	if !p.NoPassthrough && !p.Mirror {
		config.Kernel = conn
	}
	passthrough, err := files.New(config)
	if err != nil {
		return nil, err
	}
	logger := cmp.Or(p.Logger, slog.New(slog.DiscardHandler))
	server.locks = locks.New(locks.Config{
		Files: passthrough, Invalidate: conn.Invalidate, Dir: p.Spec.Dir, Prefix: p.prefix, Dev: server.mount.Dev, PlainDev: source.Dev,
		Rules: p.rules, Detect: !p.NoDeadlock, Fair: p.Fair, Mirror: p.Mirror, Log: logger, OnWait: p.OnWait,
	})
	base := &filesystem{passthrough, server.locks}
	var raw fuse.RawFileSystem = base
	if p.mandatory != nil {
		raw = &enforcing{base, p.mandatory}
	}
	if !conn.Start(raw, p.protocol(logger, config.Kernel != nil), server.locks) {
		return nil, errors.New("the kernel ended the connection at once")
	}
	go func() {
		conn.Wait()
		server.locks.Close()
		passthrough.Close()
		conn.Close()
		close(server.done)
	}()
	return server, nil
}

func (p *plan) protocol(logger *slog.Logger, passthrough bool) *fuse.MountOptions {
	options := &fuse.MountOptions{
		MaxWrite: device.MaxIO, EnableLocks: true, EnableAcl: true,
		// A RELEASE is a background request. One held back by this limit would
		// fall behind the next lock request.
		MaxBackground: 1<<16 - 1,
		// Without KILLPRIV_V2 every write costs a GETXATTR round trip.
		ExtraCapabilities: fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT | fuse.CAP_READDIRPLUS_AUTO | fuse.CAP_IOCTL_DIR,
		Logger:            slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
		PanicHandler: func(fault any) fuse.Status {
			logger.Error("request failed", "panic", fmt.Sprint(fault))
			return fuse.EIO
		},
	}
	if !passthrough {
		options.DisabledCapabilities = fuse.CAP_PASSTHROUGH
	} else if p.stacked {
		options.MaxStackDepth = 2
	}
	return options
}

// Source returns the absolute path of the directory that is shown.
func (s *Server) Source() string { return s.mount.Source }

// Dir returns the absolute path of the mount point.
func (s *Server) Dir() string { return s.mount.Dir }

// Done is closed when the mount has ended and its tables are released.
func (s *Server) Done() <-chan struct{} { return s.done }

// Stats returns the counts so far.
func (s *Server) Stats() Stats {
	l := s.locks
	return Stats{l.Grants.Load(), l.Conflicts.Load(), l.Deadlocks.Load(), l.Reaped.Load()}
}
