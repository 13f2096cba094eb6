package findings

import "hash/maphash"

// maxFindings bounds a Set.
const maxFindings = 1000

// A Set has findings in the order in which they came. Repeats from one line of code are one, and
// where no line is known, those by a program on a file. It is for one goroutine at a time, and its zero value is empty.
type Set struct {
	Findings []Finding
	// LeftOut counts those for which there was no room.
	LeftOut int
	index   map[setKey]int
}

type setKey struct {
	kind          Kind
	path, command string
	site          Frame
	accepted      bool
	rule          int
}

func keyOf(f *Finding) setKey {
	key := setKey{kind: f.Kind, site: f.Site(), accepted: f.Accepted, rule: f.Rule}
	if key.site.Line == 0 {
		key.path, key.command = f.Path, f.Command
	}
	return key
}

// Add reports whether a finding is new, and has been kept.
func (s *Set) Add(f *Finding) (isNew bool) {
	key := keyOf(f)
	if at, found := s.index[key]; found {
		s.Findings[at].Count += f.Count
		s.Findings[at].PIDs = append(s.Findings[at].PIDs, f.PIDs...)
		return false
	}
	// Accepted findings leave room for the others, which decide the result.
	if len(s.Findings) >= maxFindings || f.Accepted && len(s.Findings) >= maxFindings/2 {
		s.LeftOut++
		return false
	}
	if s.index == nil {
		s.index = map[setKey]int{}
	}
	s.index[key] = len(s.Findings)
	s.Findings = append(s.Findings, *f)
	return true
}

// maxCountedFiles bounds a FileCount.
const maxCountedFiles = 1 << 16

// A FileCount counts different paths, up to a bound. Its zero value has none.
type FileCount struct {
	seed maphash.Seed
	seen map[uint64]bool
}

// Add counts a path.
func (c *FileCount) Add(path string) {
	if c.seen == nil {
		c.seed, c.seen = maphash.MakeSeed(), map[uint64]bool{}
	}
	if len(c.seen) < maxCountedFiles {
		c.seen[maphash.String(c.seed, path)] = true
	}
}

// Len returns the count.
func (c *FileCount) Len() int { return len(c.seen) }
