package handles

import (
	"path"
	"time"

	"golang.org/x/sys/unix"
)

// This file gets the pages of shared mappings into the backing file, where the mount has pages of
// its own. Package writeback does the work, and here it is tied to descriptors and to the log.

// retryEvery is how often bytes that the source has refused are offered to it again.
const retryEvery = 750 * time.Millisecond

// needsOriginals is false with passthrough, where a mapping has the backing file's own pages.
func (f *openFile) needsOriginals() bool { return f.backingID == 0 && f.cache.NeedsOriginals() }

// WritePages takes changed pages from the kernel. It succeeds as long as they are kept somewhere.
// The next fsync or close tries again and reports a failure, whereas the kernel would go on
// reporting one even after a later try had succeeded.
func (h *Handle) WritePages(data []byte, offset int64) error {
	log := h.table.config.Log
	result := h.Cache().Writeback.WriteBack(data, offset, func(data []byte, offset int64) (int, error) {
		return h.onDataFD(func(fd int) (int, error) { return unix.Pwrite(fd, data, offset) })
	})
	if result.Lost {
		log.Error("data written through a mapping is lost: it can be neither written nor kept",
			"path", h.path(), "offset", offset, "error", result.Err.Error())
		return result.Err
	}
	if result.Err != nil {
		if logged := h.file.loggedFailure.Swap(true); !logged {
			log.Error("data written through a mapping cannot be put in the source: keeping it, and trying again",
				"path", h.path(), "error", result.Err.Error())
		}
		h.table.retrier.Start()
	}
	return nil
}

// path returns the file's absolute path on the mount, for the log.
func (h *Handle) path() string {
	config := &h.table.config
	return path.Join(config.Cache.Dir(), config.Nodes.Path(h.Node.ID))
}

// WriteBack gets all that mappings have changed into the backing file. It calls yield before it
// waits. What the source refuses is kept and logged; see [Table.HasUnwritten].
func (h *Handle) WriteBack(yield func()) {
	h.Cache().WriteBack(yield)
	_ = h.RetryUnwritten() // WritePages has logged the failure
}

// RetryUnwritten tries again to write what the backing file lacks. Any handle of the file will do.
func (h *Handle) RetryUnwritten() error {
	if !h.Cache().Writeback.HasUnwritten() {
		return nil
	}
	fd, err := h.Reopen(unix.O_WRONLY)
	switch {
	case err == nil:
		defer unix.Close(fd)
		err = h.retryUnwrittenOn(fd)
	case h.IsWritable(): // the file's mode has changed since it was opened
		err = h.WithWriteAccess(func() error { return h.retryUnwrittenOn(h.FD()) })
	}
	if err != nil {
		return err
	}
	if wasFailing := h.file.loggedFailure.Swap(false); wasFailing {
		h.table.config.Log.Info("data written through a mapping is in the source now", "path", h.path())
	}
	return nil
}

func (h *Handle) retryUnwrittenOn(fd int) error {
	pwrite := func(data []byte, offset int64) (int, error) { return unix.Pwrite(fd, data, offset) }
	return h.table.config.Perms.WriterRights(h.Node).Do(func() error { return h.Cache().Writeback.Retry(pwrite) })
}

// retryAllUnwritten is RetryUnwritten for every open file.
func (t *Table) retryAllUnwritten() (again bool) {
	t.forEach(allNodes, func(h *Handle) {
		_ = h.RetryUnwritten() // WritePages has logged the failure
	})
	return t.mappedBlocks.AnyUnwritten()
}

// HasUnwritten reports whether a node's backing file lacks something that a mapping has written.
func (t *Table) HasUnwritten(node uint64) bool {
	if !t.mappedBlocks.AnyUnwritten() {
		return false
	}
	file := t.fileOf(node)
	return file != nil && file.cache.Writeback.HasUnwritten()
}

// discardUnwritten follows the release of a file's last handle.
func (h *Handle) discardUnwritten() {
	lost := h.Cache().Writeback.Close()
	if lost > 0 {
		h.table.config.Log.Error("data written through a mapping is lost: the file was closed before the source could take it",
			"path", h.path(), "bytes", lost)
	}
}

// ReplaceRange runs an operation that replaces a node's bytes from start up to end, such as a
// truncate. Unwritten bytes in that range must not come back afterwards.
func (t *Table) ReplaceRange(node uint64, start, end int64, op func() error) error {
	file := t.fileOf(node)
	if file == nil {
		return op()
	}
	return file.cache.Writeback.Replace(start, end, op)
}

// SetExclusive is cache.File.SetExclusive for a node. It does nothing if the node has no handle.
func (t *Table) SetExclusive(node uint64, exclusive bool) {
	if file := t.fileOf(node); file != nil {
		file.cache.SetExclusive(exclusive)
	}
}
