package ownership

import (
	"slices"
	"testing"

	"github.com/rlfs/rlfs/internal/table"
	"github.com/rlfs/rlfs/internal/testutil"
)

func TestOnlyOneReadHoldOfAWALDatabaseIsLeftBehind(t *testing.T) {
	if !LeavesHoldBehind(table.Read, true, false) {
		t.Error("a daemon's connection loses its hold")
	}
	if LeavesHoldBehind(table.Read, false, false) || LeavesHoldBehind(table.Write, true, false) {
		t.Error("an idle child keeps writers out")
	}
	if LeavesHoldBehind(table.Read, true, true) {
		t.Error("each worker that ends leaves one")
	}
}

// The model is a database on which a random history happens between a fork and the child's first call.
func TestAConnectionIsCurrentOnlyIfItsIndexIs(t *testing.T) {
	random := testutil.Random(t)
	for range 10000 {
		// The parent is the first user, and has the child's description.
		hasParent, others, isLeftBehind := true, 0, false
		hasNames, indexIsTrue := true, true
		var history []int
		for range random.IntN(7) {
			step := random.IntN(6)
			history = append(history, step)
			isAlone := !hasParent && others == 0
			switch {
			case step == 0 && hasParent: // it is killed
				hasParent, isLeftBehind = false, LeavesHoldBehind(table.Read, true, false)
			case step == 1 && hasParent: // it closes
				hasParent, hasNames = false, hasNames && others > 0
			case step == 2: // another opens, and rebuilds the index if it is the first
				others, indexIsTrue = others+1, indexIsTrue || isAlone
			case step == 3 && others > 0: // that one is killed
				others--
			case step == 4 && others > 0: // or closes
				others--
				isLast := !hasParent && others == 0 && (!isLeftBehind || ExclusiveRequest{IsConnected: true}.EndsHoldsLeftBehind())
				hasNames = hasNames && !isLast
			case step == 5 && isAlone: // one in exclusive locking mode commits, and is killed
				if !(ExclusiveRequest{}).EndsHoldsLeftBehind() {
					t.Fatalf("%v: an idle child keeps a writer out", history)
				}
				isLeftBehind, indexIsTrue = false, false
			}
		}
		child := Inherited{HasNames: hasNames, HasOtherUser: hasParent || others > 0, WasHeld: hasParent || isLeftBehind}
		if child.IsCurrent() && (!hasNames || !indexIsTrue) {
			t.Fatalf("%v: the child would lose commits", history)
		}
		if !child.IsCurrent() && !slices.Contains(history, 1) && !slices.Contains(history, 5) {
			t.Fatalf("%v: a daemon is refused", history)
		}
	}
}
