package auditor

import (
	"slices"
	"sort"

	"github.com/rlfs/rlfs/internal/table"
)

// A span is a classic lock, with the description through which it was last taken.
type span struct {
	table.Range
	typ         table.Type
	description *description
}

// spans has one process's classic locks on one file, in order. They never overlap.
type spans []span

// set applies a lock or an unlock, as fcntl does.
func (s spans) set(next span) spans {
	// The neighbours are taken too, so that they can be merged.
	from := sort.Search(len(s), func(i int) bool { return s[i].End >= next.Start-1 })
	to := sort.Search(len(s), func(i int) bool { return s[i].Start-1 > next.End })
	var parts spans
	if from < to && s[from].Start < next.Start {
		before := s[from]
		before.End = min(before.End, next.Start-1)
		parts = append(parts, before)
	}
	if next.typ != table.Unlock {
		parts = parts.extend(next)
	}
	if from < to && s[to-1].End > next.End {
		after := s[to-1]
		after.Start = max(after.Start, next.End+1)
		parts = parts.extend(after)
	}
	return slices.Replace(s, from, to, parts...)
}

func (s spans) extend(next span) spans {
	if last := len(s) - 1; last >= 0 && s[last].End == next.Start-1 && s[last].typ == next.typ && s[last].description == next.description {
		s[last].End = next.End
		return s
	}
	return append(s, next)
}

func (s spans) without(d *description) spans {
	return slices.DeleteFunc(s, func(lock span) bool { return lock.description == d })
}

// lowest returns the first lock of each description.
func (s spans) lowest() (first spans) {
	for _, lock := range s {
		if !slices.ContainsFunc(first, func(other span) bool { return other.description == lock.description }) {
			first = append(first, lock)
		}
	}
	return first
}

// blocker returns the description of a lock that would hold up another owner's request, or nil.
func (s spans) blocker(request table.Request) *description {
	for _, lock := range s {
		if lock.Overlaps(request.Range) && (lock.typ == table.Write || request.Type == table.Write) {
			return lock.description
		}
	}
	return nil
}

func (dt *descriptorTable) setHeld(f *file, locks spans) {
	if len(locks) == 0 {
		delete(dt.held, f)
		delete(f.holders, dt)
		return
	}
	dt.held[f], f.holders[dt] = locks, true
}
