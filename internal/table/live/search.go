package live

// A Span is the bytes of a file from From up to, and without, To.
type Span struct{ From, To uint64 }

// SearchLocks visits the locks that other descriptions have in some spans. The kernel names any one lock
// in a range, so the search goes on at both sides of each. visit gets the lock and the span in which it
// was found, and returns the bytes around it that need no further search.
func SearchLocks(fd int, spans []Span, visit func(lock, within Span) (done Span)) {
	for ; len(spans) > 0; spans = spans[1:] {
		within := spans[0]
		if within.From >= within.To {
			continue
		}
		start, length := Probe(fd, within.From, within.To-within.From)
		if length == 0 {
			continue
		}
		done := visit(Span{start, start + length}, within)
		spans = append(spans, Span{within.From, done.From}, Span{done.To, within.To})
	}
}
