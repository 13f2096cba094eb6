package recovery

import (
	"github.com/rlfs/rlfs/internal/statelog"
)

// idStore keeps what makes node and handle IDs unique across servers: the generation, and a ceiling
// that no ID in use exceeds. Raising the ceiling in steps spares most requests a record.
//
// Only changes to the log use it, so it needs no mutex.
type idStore struct {
	*Volume
	record statelog.Files
}

const idsPerStep = 4096

// load reads the record, and returns the generation. That is fresh unless there is a record.
func (s *idStore) load(fresh uint64) (generation uint64) {
	s.record.Generation = fresh
	if stored := s.bucket.Get(statelog.KindFiles, 0); stored != nil {
		s.record, _ = statelog.Cut[statelog.Files](stored)
	}
	return s.record.Generation
}

// save raises the ceiling if the IDs have reached it.
func (s *idStore) save(tx statelog.Tx) {
	last := max(s.parts.Files.Nodes.LastID(), s.parts.Files.Handles.LastID())
	if last >= s.record.Ceiling {
		s.record.Ceiling = last + idsPerStep
		tx.Put(statelog.KindFiles, 0, statelog.Bytes(&s.record))
	}
}
