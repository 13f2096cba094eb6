package registry

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table/live"
	"github.com/rlfs/rlfs/internal/table/segment"
)

// A markerFile is a hash table of in-use markers in a file, which the processes of one user share
// and anyone may read. Each process that has entries holds two more locks on the directory. One is
// the locator, which names the file by user and inode number, so that others can find it and can
// tell if it has been deleted. The other is a tag, which the process's entries carry. An entry
// counts for as long as its tag is held.
type markerFile struct {
	fd, dir int
	locator uint64
	tag     uint32
	entries int
}

const (
	firstLocator = firstMarker + 1<<61
	firstTag     = firstLocator + 1<<60
	locatorBits  = 28 // below the user

	buckets, bucketSize = 256, 4096
	entrySize           = 16 // the name, the generation and the tag
)

var errMarkerFileLost = errors.New("the list of tables in use, " + markerFilePrefix + "UID, was deleted while a program that cannot rebuild it has files locked: continue or end that program")

// The name is part of table format 2, and so keeps an earlier word for the marker file.
const markerFilePrefix = live.Dir + "/.rlfs-roll-"

func markerFilePath(uid uint32) string { return markerFilePrefix + strconv.FormatUint(uint64(uid), 10) }

// openMarkerFileOf returns a user's marker file and its locator. One that others could write counts
// as missing.
func openMarkerFileOf(uid uint32, flags int) (fd int, locator uint64, err error) {
	if fd, err = unix.Open(markerFilePath(uid), flags|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0o644); err != nil {
		return -1, 0, err
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || st.Uid != uid || st.Mode&(unix.S_IFMT|0o022) != unix.S_IFREG {
		_ = unix.Close(fd)
		return -1, 0, unix.ENOENT
	}
	return fd, firstLocator + uint64(uid)<<locatorBits + st.Ino<<1&(1<<locatorBits-1), nil
}

// joinMarkerFile joins this user's marker file, or returns nil.
func joinMarkerFile(dir int) *markerFile {
	fd, locator, err := openMarkerFileOf(uint32(os.Geteuid()), unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return nil
	}
	r := &markerFile{fd: fd, dir: dir, locator: locator, tag: 1 + rand.Uint32N(1<<32-1)}
	err = errors.Join(unix.Fchmod(fd, 0o644), unix.Flock(fd, unix.LOCK_SH|unix.LOCK_NB), r.hold(unix.F_RDLCK))
	if err != nil || !r.linked() {
		r.leave()
		return nil
	}
	_ = unix.Flock(fd, unix.LOCK_UN)
	return r
}

func (r *markerFile) hold(kind int16) error {
	return errors.Join(live.Set(r.dir, kind, tagOffset(r.tag), 1), live.Set(r.dir, kind, r.locator, 1))
}

func tagOffset(tag uint32) uint64 { return firstTag + uint64(tag)<<1 }

func (r *markerFile) linked() bool {
	var st unix.Stat_t
	return unix.Fstat(r.fd, &st) == nil && st.Nlink > 0
}

func (r *markerFile) leave() {
	_ = r.hold(unix.F_UNLCK)
	_ = unix.Close(r.fd)
	RemoveUnusedMarkerFile()
}

// RemoveUnusedMarkerFile removes this user's marker file, if nobody holds its locator.
func RemoveUnusedMarkerFile() {
	uid := uint32(os.Geteuid())
	fd, locator, err := openMarkerFileOf(uid, unix.O_RDONLY)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	dir, err := live.DirProbe()
	if err != nil {
		return
	}
	// A process that joins the file holds this flock shared until it has the locator.
	if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return
	}
	file := markerFile{fd: fd}
	if !live.Held(dir, locator, 1) && file.linked() {
		_ = unix.Unlink(markerFilePath(uid)) // an unused file that stays does no harm
	}
}

type bucket [bucketSize]byte

func bucketOf(a marker) int64 { return int64(a.name % buckets * bucketSize) }

func (b *bucket) entry(at int) (marker, uint32) {
	word := binary.NativeEndian
	return marker{word.Uint64(b[at:]), word.Uint32(b[at+8:])}, word.Uint32(b[at+12:])
}

// add returns the offset of a new entry, or onTheDir. It never waits.
func (r *markerFile) add(a marker) int64 {
	start := bucketOf(a)
	probe, err := live.DirProbe()
	if err == nil {
		err = live.Set(r.fd, unix.F_WRLCK, uint64(start), 1) // it keeps other writers from the bucket
	}
	if err != nil {
		return onTheDir
	}
	defer live.Set(r.fd, unix.F_UNLCK, uint64(start), 1) //nolint:errcheck // it cannot fail
	var b bucket
	if _, err := unix.Pread(r.fd, b[:], start); err != nil {
		return onTheDir
	}
	// Only a full bucket is searched for the entries of the dead.
	dead := func(tag uint32) bool { return tag != r.tag && !live.Held(probe, tagOffset(tag), 1) }
	for _, usable := range []func(uint32) bool{func(tag uint32) bool { return tag == 0 }, dead} {
		for at := 0; at < bucketSize; at += entrySize {
			if _, tag := b.entry(at); !usable(tag) {
				continue
			}
			word := binary.NativeEndian
			entry := word.AppendUint32(word.AppendUint32(word.AppendUint64(nil, a.name), a.generation), r.tag)
			if _, err := unix.Pwrite(r.fd, entry, start+int64(at)); err != nil {
				return onTheDir
			}
			r.entries++
			return start + int64(at)
		}
	}
	return onTheDir
}

func (r *markerFile) remove(entry int64) {
	r.entries--
	_, _ = unix.Pwrite(r.fd, make([]byte, 4), entry+12)
}

// checkMarkerFiles returns nil if no marker file has a living entry for the marker's file.
func checkMarkerFiles(dir int, a marker) (err error) {
	live.SearchLocks(dir, []live.Span{{From: firstLocator, To: firstTag}}, func(locator, within live.Span) (done live.Span) {
		if err == nil {
			err = lookUp(dir, locator.From, a)
		}
		if err != nil {
			return within
		}
		return locator
	})
	return err
}

// lookUp is checkMarkerFiles for the one file that a locator names.
func lookUp(dir int, locator uint64, a marker) error {
	fd, actual, err := openMarkerFileOf(uint32((locator-firstLocator)>>locatorBits), unix.O_RDONLY)
	if err == unix.EMFILE || err == unix.ENFILE {
		return err
	}
	if err != nil {
		return errMarkerFileLost
	}
	defer unix.Close(fd)
	var b bucket
	if _, err := unix.Pread(fd, b[:], bucketOf(a)); err != nil || actual != locator {
		return errMarkerFileLost
	}
	for at := 0; at < bucketSize; at += entrySize {
		other, tag := b.entry(at)
		sameFile := other.name == a.name && (other.generation == a.generation || other.generation == 0 || a.generation == 0)
		if sameFile && tag != 0 && live.Held(dir, tagOffset(tag), 1) {
			return segment.ErrDeleted
		}
	}
	return nil
}
