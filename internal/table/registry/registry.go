// Package registry makes, joins, leaves and collects tables. It reads their headers, and nothing
// more.
//
// Anyone may delete a file in /dev/shm, and the next process would then make a second table for the
// same file. So each user of a table also leaves an in-use marker where nobody can delete it; see
// markers.go. A process that finds a marker and no table refuses to make one.
//
// Invariant: a file has one table in use. Each user sets its marker before it makes sure that its
// table is the file's. A creator makes its table ready only if it finds no marker after naming it.
// So of two that race, at least one sees the other.
//
// # Mutexes
//
// The order is Cache.releases or the sweep's cursor, then an object's name lock, then Markers.mu.
// Cache.mu guards only its maps.
package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/segment"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/txn"
)

// Why a table cannot be joined, beside the errors of package segment.
var (
	ErrNoTable = errors.New("the file has no lock table")
	ErrVersion = errors.New("another version of rlfs made it")
	ErrForeign = errors.New("it is not a lock table, or its start is damaged: remove it once its users have closed the file")

	errChanged    = errors.New("it keeps changing")
	errUnready    = errors.New("its creator did not finish it")
	errAmbiguous  = errors.New("an earlier file with this inode number has left a table, and this process cannot tell the two apart: run 'rlfs gc' as root")
	errNoFreeName = errors.New("other users' leftovers have all its names: run 'rlfs gc' as root")
	errVersionOne = fmt.Errorf("%w (format 1, not %d): upgrade the programs and mounts that lock this file, or wait until they have closed it", ErrVersion, layout.Version)
)

// A Member is this process's hold on one table: the mapped object, and its session in that.
type Member struct {
	*segment.Segment
	File      backing.File // for an inspector, only as its key says
	NameIndex uint32       // which of the file's names the table has
	Session   uint64
	Group     int // of $RL_SHM_GROUP if the table is that group's, or -1
	// IsUnused reports whether nothing alive is in a table that has no user.
	IsUnused func(*Member) (bool, error)
}

// KeyOf returns the key of a file's first name.
func KeyOf(f *backing.File) Key { return Key{f.Prefix, f.Dev, f.Ino} }

// Alive reports whether a session in the table still lasts.
func (m *Member) Alive(session uint64) bool {
	if session >= live.Handovers {
		return live.HandoverAlive(session)
	}
	return session != 0 && (session == m.Session || m.HasSession(session, 1))
}

// JoinRequest is a request to use a file's table.
type JoinRequest struct {
	File     backing.File
	Create   bool
	IsUnused func(*Member) (bool, error)
	access   segment.Access
	session  uint64 // or 0 for a new one
}

// Join makes this process a user of the file's table.
func (j JoinRequest) Join(ctx context.Context) (m *Member, err error) {
	if j.access.Group, err = Group(); err != nil {
		return nil, err
	}
	j.access.Private = j.File.Private
	if j.File.Writers != nil {
		j.access.Writers = new(j.File.Writers())
	}
	for began := time.Now(); ; {
		m, err = j.try(ctx)
		// A process that is dying drops its markers last, another user's table may
		// only be lingering, and a process whose marker file was deleted needs a moment to notice.
		waited := time.Since(began)
		passing := err == segment.ErrDeleted || errors.Is(err, unix.EACCES)
		early := passing && waited < TableLinger+100*time.Millisecond || err == errMarkerFileLost && waited < 2*repairEvery
		switch {
		case err != errChanged && !early:
			return m, err
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case early:
			time.Sleep(rand.N(time.Millisecond + waited/4))
		}
	}
}

// A nameScan is what stands under a file's names.
type nameScan struct {
	current int // the last name that has a table of this file, or -1
	info    segment.Info
	free    int // the first free name after that, or -1
}

// scanNames looks at each of the names that a file's table can have, and removes the tables of
// earlier files with its inode number if it may.
func (j *JoinRequest) scanNames(ctx context.Context) (nameScan, error) {
	s := nameScan{current: -1, free: -1}
	for name := range len(nameSuffixes) {
		key := KeyOf(&j.File).Named(uint32(name))
		info, err := segment.Stat(key.String())
		isFree := err == unix.ENOENT
		if err == nil && j.stale(info) {
			isFree = j.removeStale(ctx, key)
		}
		switch {
		case isFree:
			if s.free < 0 {
				s.free = name
			}
		case err != nil:
			return s, err
		case j.stale(info): // it is another user's leftover, and is passed by
		case s.current >= 0 && j.File.Generation == 0 && generationOf(info) != generationOf(s.info):
			return s, errAmbiguous
		default:
			s = nameScan{name, info, -1}
		}
	}
	return s, nil
}

func generationOf(info segment.Info) uint32 {
	if info.Metadata == nil {
		return 0
	}
	return info.Metadata.Generation
}

// stale reports whether a table is that of an earlier file with this inode number.
func (j *JoinRequest) stale(info segment.Info) bool {
	theirs := generationOf(info)
	return theirs != 0 && j.File.Generation != 0 && theirs != j.File.Generation
}

// removeStale removes the table of an earlier file, and reports whether its name is free. It does not
// mind users: their file is gone, and so their locks guard nothing.
func (j *JoinRequest) removeStale(ctx context.Context, key Key) (isFree bool) {
	seg, err := segment.Open(key.String())
	if err != nil {
		return err == unix.ENOENT
	}
	defer seg.Close()
	if err := seg.LockName(ctx, unix.LOCK_EX); err != nil {
		return false
	}
	// The name may have passed to a new table since it was first looked at.
	if !j.stale(seg.Info) {
		return false
	}
	return seg.Unlink() == nil
}

// try joins or makes the table once. It fails with errChanged if it has lost a race.
func (j *JoinRequest) try(ctx context.Context) (*Member, error) {
	s, err := j.scanNames(ctx)
	if err != nil {
		return nil, err
	}
	if s.current >= 0 {
		m, err := j.joinExisting(ctx, s.current)
		// Another user's table can be passed by if it holds nothing: it has no user, and never had a mount.
		idle := errors.Is(err, unix.EACCES) && s.info.Metadata != nil && !s.info.Metadata.UsedByMount && s.info.UID != os.Geteuid()
		if !idle || s.free < 0 || checkNotInUse(&j.File) != nil {
			return m, err
		}
	}
	if j.Create && s.free >= 0 {
		return j.create(ctx, s.free)
	}
	if j.Create {
		return nil, errNoFreeName
	}
	if err := checkNotInUse(&j.File); err != nil {
		return nil, err
	}
	return nil, ErrNoTable
}

func (j *JoinRequest) member(seg *segment.Segment, name int) *Member {
	m := &Member{seg, j.File, uint32(name), cmp.Or(j.session, live.NewSession(live.Users)), -1, j.IsUnused}
	m.File.Writers = nil // it may need a descriptor that will not last
	if seg.Info.GID == j.access.Group {
		m.Group = j.access.Group
	}
	return m
}

// joinExisting joins the table that has one of the file's names.
func (j *JoinRequest) joinExisting(ctx context.Context, name int) (*Member, error) {
	key := KeyOf(&j.File).Named(uint32(name))
	seg, err := segment.Open(key.String())
	if err == unix.ENOENT {
		return nil, errChanged
	}
	if err != nil {
		return nil, err
	}
	m := j.member(seg, name)
	err = m.CheckTrusted(j.access)
	if err == nil {
		err = m.LockName(ctx, unix.LOCK_SH)
	}
	if err == nil {
		err = m.checkHeader()
	}
	if err == nil {
		return j.register(ctx, m)
	}
	m.Close()
	switch err {
	case errUnready, errVersionOne:
		if removed, _ := Collect(ctx, key, j.IsUnused, nil); removed || err == errUnready {
			return nil, errChanged
		}
	case unix.ENOENT:
		return nil, errChanged
	}
	return nil, err
}

// create makes a table under one of the file's names. The header is written before the object has
// the name, and Ready only after it is known to be the file's only table.
func (j *JoinRequest) create(ctx context.Context, name int) (*Member, error) {
	seg, err := segment.Create(KeyOf(&j.File).Named(uint32(name)).String(), store.Page, j.access, segment.Metadata{Generation: j.File.Generation})
	if err != nil {
		return nil, err
	}
	m := j.member(seg, name)
	h := m.writeHeader()
	if err = m.Link(); err == unix.EEXIST {
		err = errChanged
	} else if err == nil {
		// Nobody can have joined this table yet, so a marker is for another.
		if err = checkNotInUse(&j.File); err != nil {
			_ = m.Unlink()
		}
	}
	if err == nil {
		crash.Point("ready")
		err = txn.CatchFaults(func() { h.Ready = 1 })
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return j.register(ctx, m)
}

// writeHeader makes a new object an empty table, which is not yet ready.
func (m *Member) writeHeader() *layout.Header {
	h, _ := layout.View(m.Bytes(0), 0)
	h.Magic = layout.Magic
	h.Version = layout.Version
	h.Dev = m.File.Dev
	h.Ino = m.File.Ino
	h.Capacity = layout.Fit(store.Page)
	h.Top = 1
	if m.File.Path != nil {
		h.PathLen = uint32(copy(h.Path[:], m.File.Path()))
	}
	return h
}

// register makes a member, which has the name lock, a user of its table. It sets the marker, and
// only then makes sure once more that the table is still the file's.
func (j *JoinRequest) register(ctx context.Context, m *Member) (*Member, error) {
	err := m.StartSession(m.Session)
	if err == nil {
		err = own.Add(&j.File)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	crash.Point("set marker")
	s, err := j.scanNames(ctx)
	if err == nil && (s.current != int(m.NameIndex) || !m.Linked() || j.stale(m.Info)) {
		err = errChanged
	}
	if err != nil {
		own.Drop(&j.File)
		m.Close()
		return nil, err
	}
	m.UnlockName()
	return m, nil
}

// checkHeader maps the table and checks its header.
func (m *Member) checkHeader() (err error) {
	if m.Info.Size < 16 {
		return segment.ErrTruncated
	}
	if err := m.Map(); err != nil {
		return err
	}
	h, _ := layout.View(m.Bytes(0), 0)
	fault := txn.CatchFaults(func() {
		capacity := atomic.LoadUint32(&h.Capacity)
		m.Linked() // a table grows before its capacity does
		switch {
		case h.Magic != layout.Magic:
			err = ErrForeign
		case h.Version == 1:
			err = errVersionOne
		case h.Version != layout.Version:
			err = fmt.Errorf("%w (format %d, not %d): use one version for all programs that lock this file", ErrVersion, h.Version, layout.Version)
		case m.Info.Size < layout.Size(capacity):
			err = segment.ErrTruncated
		case h.Broken != 0 || h.Dev != m.File.Dev || h.Ino != m.File.Ino:
			err = segment.ErrDamaged
		case h.Ready != 1:
			err = errUnready
		}
	})
	if fault != nil {
		return fault
	}
	return err
}

// Inspect opens a table, whoever owns it, without becoming one of its users.
func Inspect(key Key) (*Member, error) {
	seg, err := segment.Open(key.String())
	if err == unix.ENOENT {
		return nil, ErrNoTable
	}
	if err != nil {
		return nil, err
	}
	m := inspector(seg, key)
	if err = m.checkHeader(); err == nil || err == errUnready {
		err = m.StartSession(m.Session)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	m.UnlockName()
	return m, nil
}

// inspector returns a member that looks at a table, and does not keep it in being.
func inspector(seg *segment.Segment, key Key) *Member {
	return &Member{Segment: seg, File: backing.File{Prefix: key.Prefix, Dev: key.Dev, Ino: key.Ino}, Session: live.NewSession(live.Inspectors), Group: -1}
}

// Leave ends a membership. The last user removes the table, even a damaged one:
// it knows the object for a table, as nobody after it can.
func (m *Member) Leave() {
	if m.Session >= live.Inspectors || m.IsAnonymous() {
		m.Close()
		return
	}
	damaged := true
	_ = txn.CatchFaults(func() {
		h, _ := layout.View(m.Bytes(0), 0)
		damaged = !txn.HeaderIsValid(h)
	})
	crash.Point("clear marker")
	own.Drop(&m.File)
	m.Close()
	// Of two last users that leave at once, at least one finds no other.
	ctx, cancel := context.WithTimeout(context.Background(), txn.CloseTimeout)
	defer cancel()
	_, _ = Collect(ctx, KeyOf(&m.File).Named(m.NameIndex), m.IsUnused, func(error) bool { return damaged })
}
