// Package report is what 'rlfs locks' and 'rlfs watch' show. [Take] reads every table,
// /proc/locks and the mounts' refusals into a [Survey], which is then printed as a table, a map or JSON.
//
// It only reads. A table that is damaged or closed to the user becomes one of the survey's
// problems, and the rest is still shown. Every path and command name is escaped before it reaches a
// terminal. A Survey is for one goroutine.
package report

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/text"
	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/shm"
)

// Survey is the locks at one moment.
type Survey struct {
	files []*file
	// Problems has the tables that could not be read. Faulty is true if that
	// was for any reason but permission.
	Problems []error
	Faulty   bool

	mounts        []mounts.Mount
	privateMounts func() []mounts.Mount
	kernel        map[proc.Inode][]kernelLock  // of the files that have not been read yet
	descriptors   map[lockKey]lockedDescriptor // nil until it is needed
	holders       map[proc.Inode][]int         // the pids of each file's locks, whatever the filter
	open          map[int]map[proc.Inode]string
	users         map[uint32]string
	names         map[int]string
	uids          map[int]uint32
}

type file struct {
	path     string
	deleted  bool
	paths    []string     // every name by which a filter may find it
	inodes   []proc.Inode // likewise
	entries  []entry
	refusals []refusal
}

type entry struct {
	shm.Lock
	user     string
	sqlite   string  // SQLite's own term for the lock, if it is one of those
	age      float64 // in seconds
	waitsFor []process
	openBy   []process // for a lock whose taker has exited
	cure     string    // for a wait that POSIX would not have
}

type process struct {
	PID     int    `json:"pid"`
	Command string `json:"command"`
}

// Take reads the tables.
func Take(filter *Filter) *Survey {
	s := &Survey{holders: map[proc.Inode][]int{}, open: map[int]map[proc.Inode]string{}, users: map[uint32]string{}, names: map[int]string{}, uids: map[int]uint32{}}
	s.mounts, _ = mounts.List()
	s.privateMounts = sync.OnceValue(listPrivateMounts)
	s.readKernelLocks()
	s.queryHiddenLocks(filter)
	keys, err := shm.Keys()
	s.addProblem(err)
	closed := 0
	for _, key := range keys {
		if !slices.ContainsFunc(filter.prefixes, key.OfFile) {
			continue
		}
		if err := s.read(key, filter); errors.Is(err, unix.EACCES) {
			closed++
		} else if !errors.Is(err, shm.ErrNoTable) {
			s.addProblem(err)
		}
	}
	for inode, path := range filter.pathOf { // a file that was asked for may have no table
		s.add(shm.Key{Dev: inode.Dev, Ino: inode.Ino}, path, nil, filter)
	}
	if filter.hasDirectory {
		for _, inode := range slices.Collect(maps.Keys(s.kernel)) { // and so may those under a directory
			s.add(shm.Key{Dev: inode.Dev, Ino: inode.Ino}, "", nil, filter)
		}
	}
	s.addRefusals(filter)
	s.explainUnseen(filter)
	if closed > 0 {
		s.Problems = append(s.Problems, fmt.Errorf("tables of other users, not shown: %d; run as root", closed))
	}
	slices.SortFunc(s.files, func(a, b *file) int { return cmp.Compare(a.path, b.path) })
	return s
}

func (s *Survey) addProblem(err error) {
	if err != nil {
		s.Problems = append(s.Problems, err)
		s.Faulty = true
	}
}

func (s *Survey) read(key shm.Key, filter *Filter) error {
	inspected, err := shm.Inspect(key)
	if err != nil {
		return err
	}
	defer inspected.Close()
	locks, err := inspected.Locks()
	if err == nil {
		s.add(key, inspected.Path(), locks, filter)
	}
	return err
}

func (s *Survey) add(key shm.Key, stored string, locks []shm.Lock, filter *Filter) {
	inode := proc.Inode{Dev: key.Dev, Ino: key.Ino}
	locks = s.withOutsiders(inode, locks)
	delete(s.kernel, inode)
	if len(locks) == 0 {
		return
	}
	for i := range locks {
		s.holders[inode] = append(s.holders[inode], locks[i].PID)
	}
	f := s.locate(key, stored, locks)
	if !filter.wantsFile(f) {
		return
	}
	now := proc.BootClock()
	openers := map[uint32][]process{}
	for i := range locks {
		l := &locks[i]
		if !filter.wantsPID(l.PID) {
			continue
		}
		l.UID = s.presentUID(l)
		e := entry{Lock: *l, user: s.userName(l.UID), age: max(now-l.Since, 0).Seconds()}
		e.Command = s.command(l)
		e.sqlite = sqliteName(l, f.path)
		for _, blocker := range l.Blockers {
			if unlikePOSIX(l, &locks[blocker]) {
				e.cure = s.cure(f.path)
			}
			if p := (process{locks[blocker].PID, s.command(&locks[blocker])}); !slices.Contains(e.waitsFor, p) {
				e.waitsFor = append(e.waitsFor, p)
			}
		}
		if l.Exited && l.Classic {
			e.cure = s.cure(f.path)
		}
		if e.sqlite != "" || dblocks.GuardsAgainstSecondOpen(f.path) {
			e.cure = "" // that option would let two copies of a database's library corrupt it
		}
		if l.Exited {
			if _, known := openers[l.Mount]; !known {
				openers[l.Mount] = s.openers(proc.Inode{Dev: uint64(l.Mount), Ino: key.Ino})
			}
			e.openBy = openers[l.Mount]
		}
		f.entries = append(f.entries, e)
	}
	if len(f.entries) > 0 {
		s.files = append(s.files, f)
	}
}

func sqliteName(l *shm.Lock, path string) string {
	return dblocks.SQLiteName(table.Range(l.Range), table.Type(l.Type), path)
}

// unlikePOSIX reports whether a wait is for a lock that POSIX would have let it pass:
// its own process's, or one whose taker has exited.
func unlikePOSIX(waiter, blocker *shm.Lock) bool {
	return waiter.Classic && blocker.Classic && !blocker.Waiting && (blocker.Exited || blocker.PID == waiter.PID && waiter.PID != 0)
}

// cure returns the option under which a file's locks are as POSIX has them.
func (s *Survey) cure(path string) string {
	for _, mount := range s.mounts {
		if rest, ok := mounts.Below(path, mount.Dir); ok {
			return text.OwnerRule(rest)
		}
	}
	return text.OwnerRule(filepath.Base(path))
}

func (s *Survey) filesOf(pid int) map[proc.Inode]string {
	if s.open[pid] == nil {
		s.open[pid] = proc.Files(pid)
	}
	return s.open[pid]
}

// locate names a file by its lockers' descriptors, which follow renames, and
// prefers a name on a mount. stored is the name it had at its first lock.
func (s *Survey) locate(key shm.Key, stored string, locks []shm.Lock) *file {
	f := &file{inodes: []proc.Inode{{Dev: key.Dev, Ino: key.Ino}}}
	seen := map[int]bool{}
	var mounted string
	for i := range locks {
		l := &locks[i]
		if seen[l.Owner] {
			continue
		}
		seen[l.Owner] = true
		link := fmt.Sprintf("/proc/%d/fd/%d", l.PID, l.Handle)
		if outside(l) {
			link = s.filesOf(l.PID)[f.inodes[0]]
		} else if l.Mount != 0 {
			inode := proc.Inode{Dev: uint64(l.Mount), Ino: key.Ino}
			f.inodes = append(f.inodes, inode)
			link = s.filesOf(l.PID)[inode]
			if l.Exited {
				for _, p := range s.openers(inode) {
					link = s.filesOf(p.PID)[inode]
				}
			}
		}
		inode, _ := proc.InodeAt(link)
		path, err := os.Readlink(link)
		if err != nil || inode.Ino != key.Ino {
			continue // the descriptor has been closed, or is another file's by now
		}
		isOnMount := inode.Dev != key.Dev
		if isOnMount && !s.attached(path, inode.Dev) {
			continue
		}
		if !isOnMount && keeper.IsHelper(l.PID) {
			path = s.daemonsPath(path, inode)
		}
		f.paths = append(f.paths, path)
		f.inodes = append(f.inodes, inode)
		if isOnMount {
			mounted = cmp.Or(mounted, path)
		}
	}
	if len(f.paths) == 0 {
		f.paths = []string{cmp.Or(stored, "/dev/shm/"+key.String())}
	}
	f.path = cmp.Or(mounted, s.throughMount(f.paths[0]))
	if bare, marked := strings.CutSuffix(f.path, " (deleted)"); marked {
		if _, exists := proc.InodeAt(f.path); !exists {
			f.path = bare
			f.deleted = true
		}
	}
	f.paths = append(f.paths, f.path, s.inSource(f.path))
	return f
}

// daemonsPath returns the whole path of a file that a daemon has open. A daemon that may mount works on
// a detached copy of its source, in which paths begin at the source.
func (s *Survey) daemonsPath(path string, file proc.Inode) string {
	for _, mount := range slices.Concat(s.mounts, s.privateMounts()) {
		if found, _ := proc.InodeAt(mount.Source + path); found == file {
			return mount.Source + path
		}
	}
	return path
}

func listPrivateMounts() (all []mounts.Mount) {
	for _, private := range keeper.PrivateMounts() {
		all = append(all, private.Mount)
	}
	return all
}

// attached is false for a file of a mount that has been detached, whose path begins at the mount.
func (s *Survey) attached(path string, dev uint64) bool {
	return slices.ContainsFunc(s.mounts, func(mount mounts.Mount) bool {
		_, below := mounts.Below(path, mount.Dir)
		return below && mount.Dev == dev
	})
}

func (s *Survey) throughMount(path string) string {
	for _, mount := range s.mounts {
		if rest, ok := mounts.Below(path, mount.Source); ok {
			return mount.Dir + rest
		}
	}
	return path
}

func (s *Survey) inSource(path string) string {
	for _, mount := range s.mounts {
		if rest, ok := mounts.Below(path, mount.Dir); ok {
			return mount.Source + rest
		}
	}
	return path
}

func (s *Survey) openers(inode proc.Inode) []process {
	openers := []process{}
	for _, pid := range proc.Numbers("/proc") {
		if _, has := s.filesOf(pid)[inode]; has {
			openers = append(openers, process{pid, proc.Command(pid)})
		}
	}
	slices.SortFunc(openers, func(a, b process) int { return cmp.Compare(a.PID, b.PID) })
	return openers
}

// command prefers the process's present name, since it may have run exec.
func (s *Survey) command(l *shm.Lock) string {
	if l.Exited {
		return l.Command
	}
	if _, known := s.names[l.PID]; !known {
		s.names[l.PID] = proc.Command(l.PID)
	}
	return cmp.Or(s.names[l.PID], l.Command)
}

// presentUID prefers the process's present user, since it may have called setuid.
func (s *Survey) presentUID(l *shm.Lock) uint32 {
	if l.Exited || !proc.IsOwnNamespace() {
		return l.UID
	}
	if _, known := s.uids[l.PID]; !known {
		if now, found := proc.UIDsOf(l.PID); found {
			s.uids[l.PID] = now.Effective
		}
	}
	if uid, known := s.uids[l.PID]; known {
		return uid
	}
	return l.UID
}

func (s *Survey) userName(uid uint32) string {
	if s.users[uid] == "" {
		s.users[uid] = strconv.FormatUint(uint64(uid), 10)
		if account, err := user.LookupId(s.users[uid]); err == nil {
			s.users[uid] = account.Username
		}
	}
	return s.users[uid]
}

// Summary counts the locks in a few words.
func (s *Survey) Summary() string {
	var held, waiting, refused int
	for _, f := range s.files {
		refused += len(f.refusals)
		for i := range f.entries {
			if f.entries[i].Waiting {
				waiting++
			} else {
				held++
			}
		}
	}
	summary := fmt.Sprintf("files: %d, held: %d, waiting: %d", len(s.files), held, waiting)
	if refused > 0 {
		summary += fmt.Sprint(", lately refused: ", refused)
	}
	return summary
}

// State changes when anything but an age or a count does.
func (s *Survey) State() string {
	var b strings.Builder
	fmt.Fprintln(&b, s.Problems)
	for _, f := range s.files {
		for i := range f.entries {
			e := &f.entries[i]
			fmt.Fprintln(&b, f.path, e.Range, e.Type, e.Waiting, e.PID, e.Command, e.waitsFor, e.openBy)
		}
		for i := range f.refusals {
			r := &f.refusals[i]
			fmt.Fprintln(&b, f.path, r.Range, r.Type, r.PID, r.by, r.granted)
		}
	}
	return b.String()
}
