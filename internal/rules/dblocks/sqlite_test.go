package dblocks

import (
	"testing"

	"github.com/rlfs/rlfs/internal/table"
)

func TestSQLiteName(t *testing.T) {
	const page = int64(UsualLockPage)
	for _, c := range []struct {
		file       string
		start, end int64
		typ        table.Type
		want       string
	}{
		{"db", page + 2, page + 511, table.Read, "SHARED"},
		{"db", page + 1, page + 1, table.Write, "RESERVED"},
		{"db", page, page, table.Read, "PENDING"},
		{"db", page, page + 1, table.Write, "PENDING"},
		{"db", page, page + 511, table.Write, "EXCLUSIVE"},
		{"db", page + 2, page + 511, table.Write, "EXCLUSIVE"},
		{"db", page + 2, page + 9, table.Read, ""},
		{"db", page + 9, page + 511, table.Read, ""},
		{"db", 0, table.Infinity, table.Write, ""},
		{"db", 120, 120, table.Write, ""},
		{"db-shm", 120, 120, table.Write, "WAL writer"},
		{"db-shm", 120, 122, table.Write, "WAL writer, checkpointer, recovery"},
		{"db-shm", 123, 123, table.Read, "WAL reader 0"},
		{"db-shm", 124, 127, table.Write, "WAL readers 1-4"},
		{"db-shm", 127, 128, table.Read, "WAL reader 4, connection"},
		{"db-shm", 128, 128, table.Read, "WAL connection"},
		{"db-shm", 128, 129, table.Read, ""},
	} {
		if got := SQLiteName(table.Range{Start: c.start, End: c.end}, c.typ, c.file); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
