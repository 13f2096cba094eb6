package findings

// maxFindings bounds a Set.
const maxFindings = 1000

// A Set has findings in the order in which they came. Repeats by a program on a file are one. It is
// for one goroutine at a time, and its zero value is empty.
type Set struct {
	Findings []Finding
	// LeftOut counts those for which there was no room.
	LeftOut int
	index   map[setKey]int
}

type setKey struct {
	kind          Kind
	path, command string
}

// Add reports whether a finding is new, and has been kept.
func (s *Set) Add(f *Finding) (isNew bool) {
	key := setKey{f.Kind, f.Path, f.Command}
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
