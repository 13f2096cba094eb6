package auditor

import (
	"slices"
	"testing"

	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/testutil"
)

func TestSpansAgreeWithAByteMap(t *testing.T) {
	random, descriptions := testutil.Random(t), []*description{{id: 1}, {id: 2}}
	var locks spans
	var model [testutil.Size + 1]span // the last stands for all further bytes
	for i := range model {
		model[i].typ = table.Unlock
	}
	for range 20000 {
		next := span{typ: []table.Type{table.Read, table.Write, table.Unlock}[random.IntN(3)], description: descriptions[random.IntN(2)]}
		next.Start = random.Int64N(testutil.Size)
		next.End = next.Start + random.Int64N(testutil.Size-next.Start)
		if random.IntN(10) == 0 {
			next.End = table.Everything.End
		}
		locks = locks.set(next)
		for i := range model {
			at := table.Range{Start: int64(i), End: int64(i)}
			if next.Covers(at) {
				model[i] = next
			}
			got := slices.DeleteFunc(slices.Clone(locks), func(s span) bool { return !s.Covers(at) })
			isRight := len(got) == 1 && got[0].typ == model[i].typ && got[0].description == model[i].description
			if model[i].typ == table.Unlock && len(got) != 0 || model[i].typ != table.Unlock && !isRight {
				t.Fatalf("byte %d is %+v after %+v, and not %+v", i, got, next, model[i])
			}
		}
	}
}

func TestNeighbouringLocksAreOneSpan(t *testing.T) {
	var locks spans
	d := &description{}
	for _, offset := range []int64{0, 2, 1, 4, 3} {
		locks = locks.set(span{table.Range{Start: offset, End: offset}, table.Write, d})
	}
	if len(locks) != 1 || locks[0].End != 4 {
		t.Fatal(locks)
	}
}
