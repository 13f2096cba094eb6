package scan

import (
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/scan/rescue"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table"
)

// This file knows each kind of database by the files that a process has open. Each rule asks for more
// than a name, so that a backup tool or a child that has only inherited descriptors is not taken for a user.

// A connection is one process's use of one database, however many connections its library counts.
type connection struct {
	process *process
	engine  string
	// name is the database's own path in the process's view, and shown is that for the reader.
	name, shown string
	// data is nil for an engine with no single file of data.
	data file
	// needs has the locks that the process must hold for as long as it has the database open.
	needs []need
	// These are SQLite's. index is nil in exclusive locking mode, and both are with a rollback journal.
	wal, index file
	// mappings has those of the file that holds the shared state.
	mappings []proc.Mapping
	// moved is the part that has been renamed away, if any.
	moved findings.Part
}

type need struct {
	file file
	at   table.Range
}

// firstByte is in each lock of the engines other than SQLite.
var firstByte = table.Range{}

// A finder looks for one process's connections.
type finder struct {
	*look
	process *process
	byName  map[string][]*descriptor
}

func (l *look) findConnections(p *process) {
	f := finder{l, p, map[string][]*descriptor{}}
	for _, d := range p.descriptors {
		f.byName[d.name] = append(f.byName[d.name], d)
	}
	known := map[proc.Inode]bool{}
	for _, d := range p.descriptors {
		if d.isExamined && known[d.inode] {
			continue
		}
		c := f.connectionOf(d)
		if c == nil || known[d.inode] {
			continue
		}
		known[d.inode] = true
		c.process = p
		p.connections = append(p.connections, c)
	}
}

// connectionOf returns the connection of which a descriptor is the telling one, or nil.
func (f *finder) connectionOf(d *descriptor) *connection {
	isWritable := d.mode() != unix.O_RDONLY
	switch base := path.Base(d.name); {
	case strings.HasSuffix(base, dblocks.IndexSuffix):
		return f.sqliteWithIndex(d)
	case !isWritable:
		return nil
	case strings.HasSuffix(base, dblocks.WALSuffix):
		return f.sqliteWithoutIndex(d)
	case dblocks.IsLMDBLockName(base):
		return f.lmdb(d)
	case strings.HasPrefix(base, "MANIFEST-"):
		return f.levelDB(d)
	case base == "write.lock":
		return f.lucene(d)
	case d.isMarked && isOpenedAsSQLiteDoes(d):
		return f.sqliteWithJournal(d)
	}
	return f.duckDB(d)
}

// named returns the file that the process has open under a name. Of several, it takes the one whose first
// descriptor is nearest to that of a companion, since a library opens a database's files in a row.
func (f *finder) named(name string, companion *descriptor) file {
	var best *descriptor
	distance := func(d *descriptor) int {
		apart := max(d.number-companion.number, companion.number-d.number)
		if d.isRemoved && !companion.isRemoved {
			apart += 1 << 30 // it is left over from an earlier database of that name
		}
		return apart
	}
	for _, d := range f.byName[name] {
		if f.examine(d) && (best == nil || distance(d) < distance(best)) {
			best = d
		}
	}
	if best == nil {
		return nil
	}
	return f.fileOf(best, f.byName[name])
}

// isOpenedAsSQLiteDoes looks for the flags of unixOpen in os_unix.c, from SQLite 3.31 on.
func isOpenedAsSQLiteDoes(d *descriptor) bool {
	const flags = unix.O_RDWR | unix.O_NOFOLLOW | unix.O_CLOEXEC
	return d.flags&flags == flags
}

// sqliteWithIndex recognizes a WAL database. A process maps the index only while it has both locks: see
// pagerOpenWalIfPresent in pager.c, unixOpenSharedMemory in os_unix.c and sqlite3WalClose in wal.c.
func (f *finder) sqliteWithIndex(index *descriptor) *connection {
	if !f.examine(index) {
		return nil
	}
	c := &connection{engine: findings.SQLite, name: strings.TrimSuffix(index.name, dblocks.IndexSuffix)}
	c.index = f.fileOf(index, f.byName[index.name])
	c.data = f.named(c.name, index)
	c.wal = f.named(c.name+dblocks.WALSuffix, index)
	switch {
	case c.data == nil && c.wal != nil:
		c.data, c.moved = f.renamed(dblocks.InWALMode), findings.DatabasePart
	case c.data != nil && c.wal == nil:
		c.wal, c.moved = f.renamed(rescue.IsWAL), findings.WALPart
	}
	if c.data == nil || c.wal == nil {
		return nil
	}
	if c.mappings = f.process.mappingsOf(index); len(c.mappings) == 0 {
		return nil
	}
	c.shown = c.data[0].shown
	if c.moved == findings.DatabasePart {
		c.shown = strings.TrimSuffix(index.shown, dblocks.IndexSuffix)
	}
	c.needs = []need{{c.data, dblocks.UsualLockPage.Shared()}, {c.index, dblocks.ConnectionByte}}
	return c
}

// renamed returns the process's only file of SQLite's with a header, among those whose names are in no connection.
func (f *finder) renamed(hasHeader func(head []byte) bool) (found file) {
	for _, d := range f.process.descriptors {
		if !isOpenedAsSQLiteDoes(d) || strings.HasSuffix(d.name, dblocks.WALSuffix) || f.byName[d.name+dblocks.WALSuffix] != nil || !f.examine(d) {
			continue
		}
		if !hasHeader(d.head(dblocks.HeaderSize)) {
			continue
		}
		if found != nil && found[0].inode != d.inode {
			return nil
		}
		found = f.fileOf(d, f.byName[d.name])
	}
	return found
}

// sqliteWithoutIndex recognizes a WAL database in exclusive locking mode, which keeps its index in the heap.
func (f *finder) sqliteWithoutIndex(wal *descriptor) *connection {
	name := strings.TrimSuffix(wal.name, dblocks.WALSuffix)
	if f.byName[name+dblocks.IndexSuffix] != nil || !isOpenedAsSQLiteDoes(wal) || !f.examine(wal) {
		return nil
	}
	data := f.named(name, wal)
	if !slices.ContainsFunc(data, isOpenedAsSQLiteDoes) {
		return nil
	}
	c := &connection{engine: findings.SQLite, name: name, shown: data[0].shown, data: data, wal: f.fileOf(wal, f.byName[wal.name])}
	// The VFS unix-dotfile locks by a directory (dotlockLock in os_unix.c).
	shared := dblocks.UsualLockPage.Shared()
	if data.holds(shared) || !f.process.view().exists(name+".lock") {
		c.needs = []need{{data, shared}}
	}
	return c
}

// sqliteWithJournal recognizes a removed database with a rollback journal. An idle one needs no lock.
func (f *finder) sqliteWithJournal(data *descriptor) *connection {
	if f.byName[data.name+dblocks.WALSuffix] != nil || !f.examine(data) || !data.isRemoved || string(data.head(len(dblocks.Magic))) != dblocks.Magic {
		return nil
	}
	return &connection{engine: findings.SQLite, name: data.name, shown: data.shown, data: file{data}}
}

// lmdb recognizes an environment. Its lock file is mapped only while byte 0 is locked: see
// mdb_env_setup_locks and mdb_env_close0 in mdb.c.
func (f *finder) lmdb(lock *descriptor) *connection {
	dataName, isSingle := strings.CutSuffix(lock.name, "-lock")
	if !isSingle {
		dataName = path.Join(path.Dir(lock.name), "data.mdb")
	}
	if f.byName[dataName] == nil || !f.examine(lock) {
		return nil
	}
	c := &connection{engine: "LMDB", name: dataName, data: f.named(dataName, lock), mappings: f.process.mappingsOf(lock)}
	if c.data == nil || len(c.mappings) == 0 || len(f.process.mappingsOf(c.data[0])) == 0 {
		return nil
	}
	c.shown = c.data[0].shown
	if !isSingle {
		c.shown = path.Dir(c.shown)
	}
	c.needs = []need{{f.fileOf(lock, f.byName[lock.name]), firstByte}}
	return c
}

// levelDB recognizes LevelDB and RocksDB. Each locks LOCK before it opens a manifest for writing: see
// DBImpl::Recover in LevelDB's db/db_impl.cc and RocksDB's db/db_impl/db_impl_open.cc.
func (f *finder) levelDB(manifest *descriptor) *connection {
	dir := path.Dir(manifest.name)
	lock := f.named(path.Join(dir, "LOCK"), manifest)
	if lock == nil || !f.examine(manifest) {
		return nil
	}
	return &connection{engine: "LevelDB or RocksDB", name: path.Join(dir, "CURRENT"), shown: path.Dir(lock[0].shown), needs: []need{{lock, firstByte}}}
}

// lucene recognizes an index. NativeFSLockFactory.obtainFSLock never waits, and closes write.lock if it is refused.
func (f *finder) lucene(lock *descriptor) *connection {
	if !f.process.runsCodeOf("libjvm") || !f.examine(lock) {
		return nil
	}
	dir, view := path.Dir(lock.name), f.process.view()
	if !view.canLookUp(dir) {
		return nil
	}
	entries, _ := os.ReadDir(view.reach(dir))
	at := slices.IndexFunc(entries, func(e os.DirEntry) bool { return strings.HasPrefix(e.Name(), "segments_") })
	if at < 0 {
		return nil // nothing has been committed yet
	}
	return &connection{engine: "Lucene", name: dir, shown: path.Dir(lock.shown), needs: []need{{f.fileOf(lock, f.byName[lock.name]), firstByte}}}
}

// duckDB recognizes a database that is open for writing, which LocalFileSystem::OpenFile in
// src/common/local_file_system.cpp locks at once. Its name may be any, so it is known by its header.
func (f *finder) duckDB(data *descriptor) *connection {
	const magicAt, magic = 8, "DUCK"
	if data.mode() != unix.O_RDWR || data.flags&(unix.O_NOFOLLOW|unix.O_APPEND) != 0 || strings.HasPrefix(data.name, "/dev/") && !strings.HasPrefix(data.name, "/dev/shm/") {
		return nil
	}
	hasWAL := slices.ContainsFunc(f.byName[data.name+".wal"], func(d *descriptor) bool { return d.mode() == unix.O_WRONLY })
	if !hasWAL && !f.process.hasDuckDB() || !f.examine(data) {
		return nil
	}
	if head := data.head(magicAt + len(magic)); len(head) < magicAt || string(head[magicAt:]) != magic {
		return nil
	}
	all := f.fileOf(data, f.byName[data.name])
	return &connection{engine: "DuckDB", name: data.name, shown: data.shown, data: all, needs: []need{{all, firstByte}}}
}
