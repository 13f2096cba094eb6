package locks

import (
	"context"
	"fmt"

	"github.com/rlfs/rlfs/internal/locate"
	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/table/othershm"
)

// The mount's marker on its source does not reach a container that has only a part of the source, or
// that locked a file before the mount began. So each file with range locks has a marker of its own.

// announceToContainers gives a file its marker, if it has none. It fails if a process with another /dev/shm uses the
// file, and the kernel would not keep the two apart. A lower mount whose table cannot be joined marks
// the file itself.
func (f *file) announceToContainers(ctx context.Context) error {
	if f.marker.Load() != nil || f.location.Route == locate.ThroughMount {
		return nil
	}
	marker, err := othershm.Set(ctx, f.markedFile(), f.m.marksAsMirrored())
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", f.Path(), err)
	}
	isFirst := f.marker.CompareAndSwap(nil, marker)
	if !isFirst {
		marker.Release()
	}
	return nil
}

// restoreMarker is announceToContainers for a file that an earlier server has locked. That one's markers still stand.
func (f *file) restoreMarker() error {
	if f.location.Route == locate.ThroughMount {
		return nil
	}
	marker, err := othershm.Resume(f.markedFile(), f.m.marksAsMirrored())
	f.marker.Store(marker)
	return err
}

// marksAsMirrored is what the mount's markers say. It differs from isMirrored only on a source that
// has no locks, which may not be known yet when a file is marked.
func (m *Manager) marksAsMirrored() bool { return m.config.Mirror != MirrorNever }

// markedFile has no path, so that marking never waits for the source.
func (f *file) markedFile() othershm.File {
	return othershm.File{File: backing.File{Dev: f.location.Dev, Ino: f.location.Ino}}
}
