// Package rescue copies a SQLite database and its WAL into one file, with no lock, while a program goes on writing.
//
// In WAL mode only a checkpoint writes the database file, and it writes only pages that the WAL has. So a
// copy of the file, however torn, is whole once each page of the WAL has been written over it. The WAL is
// read all the while, since its frames are overwritten after a checkpoint. If some were missed, the copy
// starts again.
//
// Invariants: it only reads the source, and never replaces a file. The package has no mutex.
package rescue

import (
	"io"
	"os"
	"time"
)

// A Source has a database's files, open for reading. WAL and Index may be nil.
type Source struct {
	Data, WAL, Index *os.File
	// IsOptional says that a copy is wanted only if one of the first attempts gives a consistent one.
	IsOptional bool
}

// Close closes those that are open.
func (s *Source) Close() {
	for _, file := range []*os.File{s.Data, s.WAL, s.Index} {
		_ = file.Close()
	}
}

const (
	// chunkSize is how much of the database is copied between two looks at the WAL. It is a multiple of every page size.
	chunkSize = 256 << 10
	// After both of these, a copy is given up.
	minAttempts = 5
	patience    = 20 * time.Second
)

// A copier makes one attempt.
type copier struct {
	source *Source
	target *os.File
	cursor *cursor // or nil
	// The first frames are in the database file already, where another program may have written over them since.
	checkpointed int64
	// fromWAL has the pages that are newer than the database file's.
	fromWAL map[int64]bool
	// size is the database's after the last commit, or 0.
	size int64
}

// copyTo tries until it has made a consistent copy.
func (s *Source) copyTo(target *os.File) error {
	began := time.Now()
	for attempt := 1; ; attempt++ {
		if err := target.Truncate(0); err != nil {
			return err
		}
		c := &copier{source: s, target: target, fromWAL: map[int64]bool{}}
		err := c.run()
		givesUp := attempt >= minAttempts && (s.IsOptional || time.Since(began) > patience)
		if err != errOvertaken || givesUp {
			return err
		}
	}
}

func (c *copier) run() error {
	before, err := c.source.Data.Stat()
	if err != nil {
		return err
	}
	if c.source.WAL != nil {
		c.cursor = begin(c.source.WAL)
	}
	if c.cursor != nil {
		c.checkpointed = c.cursor.checkpointed(c.source.Index)
	}
	if err := c.copyFile(); err != nil {
		return err
	}
	if c.cursor == nil {
		return c.checkUnchanged(before)
	}
	if err := c.followWAL(); err != nil || c.size == 0 {
		return err
	}
	return c.target.Truncate(c.size)
}

// checkUnchanged is for a database whose WAL was empty, so that no checkpoint could be followed.
func (c *copier) checkUnchanged(before os.FileInfo) error {
	// Two writes within one tick of the kernel's clock may leave the same time.
	const tick = 20 * time.Millisecond
	time.Sleep(tick)
	after, err := c.source.Data.Stat()
	if err == nil && (!after.ModTime().Equal(before.ModTime()) || after.Size() != before.Size() || time.Since(before.ModTime()).Abs() < 2*tick) {
		return errOvertaken
	}
	return err
}

// copyFile copies the database file, and follows the WAL meanwhile.
func (c *copier) copyFile() error {
	chunk := make([]byte, chunkSize)
	var nextLook time.Time
	for offset := int64(0); ; offset += chunkSize {
		// An open transaction is read again at each look, so the looks get at most half of the time.
		if now := time.Now(); c.cursor != nil && now.After(nextLook) {
			if err := c.followWAL(); err != nil {
				return err
			}
			nextLook = time.Now().Add(time.Since(now))
		}
		size, readErr := c.source.Data.ReadAt(chunk, offset)
		if err := c.writeChunk(chunk[:size], offset); err != nil || readErr == io.EOF {
			return err
		}
		if readErr != nil {
			return readErr
		}
	}
}

// writeChunk leaves out the pages that have come from the WAL.
func (c *copier) writeChunk(chunk []byte, offset int64) error {
	start := int64(0)
	for at := int64(0); c.cursor != nil && at < int64(len(chunk)); at += c.cursor.pageSize {
		if !c.fromWAL[(offset+at)/c.cursor.pageSize+1] {
			continue
		}
		if _, err := c.target.WriteAt(chunk[start:at], offset+start); err != nil {
			return err
		}
		start = min(at+c.cursor.pageSize, int64(len(chunk)))
	}
	_, err := c.target.WriteAt(chunk[start:], offset+start)
	return err
}

// followWAL applies every commit up to now.
func (c *copier) followWAL() error {
	for {
		if err := c.cursor.readCommitted(c.apply); err != nil {
			return err
		}
		next := begin(c.source.WAL)
		if next == nil {
			return errOvertaken
		}
		if next.salts == c.cursor.salts {
			return nil
		}
		// The last commits of the old generation are still at the end of the file.
		if err := c.cursor.readCommitted(c.apply); err != nil {
			return err
		}
		if !c.cursor.isFollowedBy(next) {
			return errOvertaken
		}
		c.cursor, c.checkpointed = next, 0
	}
}

func (c *copier) apply(f frame) error {
	if f.number <= c.checkpointed {
		return nil
	}
	if f.size > 0 {
		c.size = f.size * c.cursor.pageSize
	}
	c.fromWAL[f.page] = true
	_, err := c.target.WriteAt(f.data, (f.page-1)*c.cursor.pageSize)
	return err
}
