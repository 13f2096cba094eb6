package shm

import (
	"context"

	"github.com/rlfs/rlfs/internal/table"
)

var (
	// ErrNoTable says that a file has no table, and so no locks.
	ErrNoTable = table.ErrNoTable
	// ErrVersion is the cause of the error for a table in another format.
	ErrVersion = table.ErrVersion
	// ErrForeign is the cause of the error for an object that does not begin as a table does.
	ErrForeign = table.ErrForeign
)

// Table is this process's hold on the lock table of one file.
type Table table.Table

// Open joins the file's table, making it if need be. path is what listings
// show for the file when they find no better name.
func Open(ctx context.Context, key Key, path string) (*Table, error) {
	return publicTable(table.Open(ctx, table.Key(key), path))
}

// Find joins the file's table, or returns [ErrNoTable].
func Find(ctx context.Context, key Key) (*Table, error) {
	return publicTable(table.Find(ctx, table.Key(key)))
}

// Inspect opens a table for Locks and Check, whoever owns it, without becoming
// one of its users. Make no owners in it. An object that is not a table gives
// an error that matches [ErrForeign].
func Inspect(key Key) (*Table, error) { return publicTable(table.Inspect(table.Key(key))) }

// Close undoes one Open, Find or Inspect. Owners keep the table open for as
// long as they last. The last user removes it, at once unless it is opened again and again.
func (t *Table) Close() { t.inner().Close() }

// Path returns the name that the file had at its first lock, or "".
func (t *Table) Path() string { return t.inner().Path() }

// Check verifies the table's invariants, after recovery if its last writer died.
func (t *Table) Check(ctx context.Context) error { return t.inner().Check(ctx) }

// Locks lists the locks, by start, and then the waiters, oldest first. It
// changes nothing and delays nobody.
func (t *Table) Locks() ([]Lock, error) { return publicLocks(t.inner().Locks()) }
