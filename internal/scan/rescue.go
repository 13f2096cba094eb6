package scan

import (
	"os"
	"path"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/dblocks"
	"github.com/rlfs/rlfs/internal/scan/rescue"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// Rescue copies each database whose commits a restart could lose into a directory. It goes on after a
// failure, and returns what became of each copy.
func (r *Result) Rescue(dir string) (copies []findings.Copy) {
	target := &rescue.Directory{Path: dir}
	done := map[proc.Inode]bool{}
	for _, c := range r.toRescue {
		database := c.principal().inode
		if done[database] {
			continue
		}
		done[database] = true
		if c.engine != findings.SQLite {
			copies = append(copies, findings.Copy{Path: c.shown, Error: "only SQLite's databases can be rescued: export the data through the running program"})
			continue
		}
		copies = append(copies, r.rescueDatabase(c, target)...)
	}
	return copies
}

// rescueDatabase makes one copy for each WAL of a database. The first has the commits of the connection.
func (r *Result) rescueDatabase(first *connection, target *rescue.Directory) (copies []findings.Copy) {
	saved := map[proc.Inode]bool{}
	hasNamedWAL := false
	for _, c := range append([]*connection{first}, r.users[first.principal().inode]...) {
		var wal proc.Inode
		if c.wal != nil {
			wal = c.wal[0].inode
		}
		if saved[wal] {
			continue
		}
		saved[wal] = true
		hasNamedWAL = hasNamedWAL || c.removedPart() == "" || c.removedPart() == findings.IndexPart
		made := findings.Copy{Path: c.shown, PID: c.process.pid}
		copies = append(copies, save(made, target, c.data[0], openerOf(c.wal), openerOf(c.index)))
	}
	if first.removedPart() != findings.WALPart || hasNamedWAL {
		return copies
	}
	others := findings.Copy{Path: first.shown}
	if namedWAL := first.namedWAL(); namedWAL != nil {
		return append(copies, save(others, target, first.data[0], namedWAL, nil))
	}
	// Commits through a WAL that has come and gone are in the database file, until a checkpoint overwrites them.
	others.IsPrecaution = true
	if made := save(others, target, first.data[0], nil, nil); made.File != "" {
		copies = append(copies, made)
	}
	return copies
}

type opener func() (*os.File, error)

func openerOf(f file) opener {
	if f == nil {
		return nil
	}
	return f[0].open
}

// namedWAL returns the way to the WAL that a newcomer would find, or nil if there is none.
func (c *connection) namedWAL() opener {
	view, name := c.process.view(), c.name+dblocks.WALSuffix
	inode, err := view.lookUp(name)
	if err != nil {
		return nil
	}
	return func() (*os.File, error) { return proc.OpenRegular(view.reach(name), inode.Ino) }
}

// save makes one copy. wal and index may be nil.
func save(made findings.Copy, target *rescue.Directory, data *descriptor, wal, index opener) findings.Copy {
	source := rescue.Source{IsOptional: made.IsPrecaution}
	defer source.Close()
	var err error
	source.Data, err = data.open()
	if err == nil && wal != nil {
		source.WAL, err = wal()
	}
	if err == nil && index != nil {
		source.Index, err = index()
	}
	if err == nil {
		made.File, made.IsVerified, err = target.Save(path.Base(made.Path), &source)
	}
	if err != nil {
		made.Error = err.Error()
	}
	return made
}
