package rllock

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/table"
)

var errNoSpans = fmt.Errorf("no span is given; Span{} is the whole file: %w", unix.EINVAL)

// requestsFor checks spans as fcntl would. It appends requests for the same bytes to room, which is
// empty. They are sorted by start, do not overlap, and are merged where they can be.
func (f *File) requestsFor(spans []Span, wait bool, room []table.Request) ([]table.Request, error) {
	if f.isClosed() {
		return nil, os.ErrClosed
	}
	if len(spans) == 0 {
		return nil, errNoSpans
	}
	requests := room
	for _, span := range spans {
		at, err := rangeOf(span.Start, span.Length)
		if err != nil {
			return nil, err
		}
		typ := table.Write
		if span.Shared {
			typ = table.Read
		}
		if err := f.permits(typ); err != nil {
			return nil, err
		}
		// The fields are set in place, since to copy a struct just after writing it stalls the CPU.
		requests = append(requests, table.Request{})
		r := &requests[len(requests)-1]
		r.Range = at
		r.Type = typ
		r.Wait = wait
		r.Fair = f.fair.Load()
	}
	if len(requests) == 1 {
		return requests, nil
	}
	slices.SortFunc(requests, byStart)
	for i := 1; i < len(requests); i++ {
		if requests[i].Start <= requests[i-1].End {
			return merged(withoutOverlaps(requests)), nil
		}
	}
	return merged(requests), nil
}

func byStart(a, b table.Request) int { return cmp.Compare(a.Start, b.Start) }

// merged joins, in place, those of some sorted requests that have one type and overlap or adjoin.
// A request of the other type must not lie between two such.
func merged(sorted []table.Request) []table.Request {
	joined := sorted[:0]
	for _, r := range sorted {
		if n := len(joined); n > 0 && joined[n-1].Type == r.Type && r.Start-1 <= joined[n-1].End {
			joined[n-1].End = max(joined[n-1].End, r.End)
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}

// withoutOverlaps returns sorted requests for the same bytes, in which each byte is asked for once.
// Read locks are cut back to what no write lock covers.
func withoutOverlaps(sorted []table.Request) []table.Request {
	ofType := func(typ table.Type) []table.Request {
		return merged(slices.DeleteFunc(slices.Clone(sorted), func(r table.Request) bool { return r.Type != typ }))
	}
	writes := ofType(table.Write)
	result := slices.Clone(writes)
	for _, read := range ofType(table.Read) {
		covered := false
		for ; len(writes) > 0 && writes[0].Start <= read.End; writes = writes[1:] {
			write := writes[0]
			if write.Start > read.Start {
				before := read
				before.End = write.Start - 1
				result = append(result, before)
			}
			covered = write.End >= read.End
			if covered {
				break // this write may reach into the next read too
			}
			read.Start = max(read.Start, write.End+1)
		}
		if !covered {
			result = append(result, read)
		}
	}
	slices.SortFunc(result, byStart)
	return result
}
