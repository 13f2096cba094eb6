package tree

import (
	"slices"
	"testing"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/testutil"
)

func TestSearchesAgreeWithAScan(t *testing.T) {
	r, recs := testutil.Random(t), make([]span, 300)
	var root id
	for step := range uint64(20_000) {
		if n := id(1 + r.IntN(len(recs)-1)); recs[n].Tag != layout.KindFree {
			Remove(recs, &root, Intervals, n)
			recs[n] = span{}
		} else {
			start := r.Int64N(500)
			recs[n] = span{Tag: layout.NewTag(layout.KindLock, step), Start: start, End: start + r.Int64N(40), Owner: id(1 + r.IntN(2))}
			Insert(recs, &root, Intervals, n)
		}
		Check(recs, root, Intervals, func(id) {})
		start, skip := r.Int64N(500), id(r.IntN(3))
		var got, want []id
		Overlaps(recs, root, start, start+9, skip, func(n id) bool { got = append(got, n); return true })
		for n, s := range recs {
			if s.Tag != layout.KindFree && s.Owner != skip && s.Start <= start+9 && start <= s.End {
				want = append(want, id(n))
			}
		}
		ordered := slices.IsSortedFunc(got, func(a, b id) int { return int(recs[a].Start - recs[b].Start) })
		if slices.Sort(got); !ordered || !slices.Equal(got, want) {
			t.Fatalf("step %d: got %v, want %v", step, got, want)
		}
	}
}

func TestALoopIsDamage(t *testing.T) {
	recs := []span{{}, {Tag: layout.KindLock, End: 9, MaxEnd: 9}}
	recs[1].Links[Intervals].Child[1] = 1
	defer func() {
		if _, is := recover().(layout.Damage); !is {
			t.Fatal("the walk did not report damage")
		}
	}()
	Overlaps(recs, 1, 0, 9, 0, func(id) bool { return true })
}
