package rules_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rlfs/rlfs/internal/table/layout"
	"github.com/rlfs/rlfs/internal/table/rules"
	"github.com/rlfs/rlfs/internal/table/store"
	"github.com/rlfs/rlfs/internal/table/tree"
)

// play runs steps such as "a w 0 9" on a private table. a and b share a group,
// and a and c a description. It returns each refusal, and then each owner's locks.
func play(t *testing.T, scope rules.Scope, steps string) string {
	st, owners := store.Private(100), map[string]layout.ID{}
	for i, name := range []string{"a", "b", "c"} {
		owners[name] = st.AddOwner(layout.Owner{Mount: 1, LockOwner: uint64(i / 2), DescriptionID: uint64(i % 2)})
	}
	var said []string
	for step := range strings.SplitSeq(steps, "; ") {
		var name, do string
		var at rules.Range
		_, _ = fmt.Sscan(step, &name, &do, &at.Start, &at.End)
		c := rules.Claim{Range: at, Write: do == "w", Owner: owners[name], OwnerSet: rules.OwnerSetOf(st.Owner(owners[name]), scope)}
		var plan rules.Plan
		switch {
		case do == "abandons":
			st.Owner(c.Owner).Epoch++
		case do == "dups":
			plan.Copy(&st.View, c.Owner, owners["b"])
		case do == "u":
			plan.UnlockRelated(&st.View, &c)
			plan.Unlock(&st.View, &c)
		case c.Blocker(&st.View) != 0:
			said = append(said, "refused "+step)
		default:
			plan.LockRelated(&st.View, &c)
			plan.Lock(&st.View, &c, rules.Stamp{})
		}
		if err := plan.Grant(st, layout.Ranges); err != nil {
			t.Fatal(err)
		}
		st.Commit()
		st.Begin()
		st.Check()
	}
	for _, name := range []string{"a", "b", "c"} {
		tree.Disjoint(st.Records, st.Owner(owners[name]).Root, 0, rules.Infinity, func(n layout.ID) bool {
			s := &st.Records[n]
			said = append(said, fmt.Sprintf("%s %c %d %d", name, "rw"[s.Flags&layout.Write], s.Start, s.End))
			return true
		})
	}
	return strings.Join(said, "; ")
}

func TestRules(t *testing.T) {
	for _, c := range []struct {
		rule        string
		scope       rules.Scope
		steps, want string
	}{
		{"readers share", rules.SameOwnerOnly, "a r 0 9; b r 5 14", "a r 0 9; b r 5 14"},
		{"a writer excludes", rules.SameOwnerOnly, "a w 0 9; b r 9 14; b w 10 14", "refused b r 9 14; a w 0 9; b w 10 14"},
		{"an unlock splits", rules.SameOwnerOnly, "a w 0 9; a u 4 5", "a w 0 3; a w 6 9"},
		{"neighbours merge", rules.SameOwnerOnly, "a w 0 3; a w 6 9; a w 4 5", "a w 0 9"},
		{"a conversion replaces", rules.SameOwnerOnly, "a w 0 9; a r 4 12", "a w 0 3; a r 4 12"},
		{"a refusal changes nothing", rules.SameOwnerOnly, "a r 0 9; b r 9 9; a w 0 9", "refused a w 0 9; a r 0 9; b r 9 9"},
		{"a co-owner may downgrade, not lock again", rules.SameOwnerOnly, "a w 0 9; a dups; a w 0 9; a r 0 9", "refused a w 0 9; a r 0 9; b w 0 9"},
		{"a group is one", rules.SameLockOwner, "a w 0 9; b r 0 4; c r 9 9; b u 8 9", "refused c r 9 9; a r 0 4; a w 5 7; b r 0 4"},
		{"a description is one owner", rules.SameDescription, "a w 0 9; b w 0 0; c u 0 4", "refused b w 0 0; a w 5 9"},
		{"the fork guard", rules.SameBoth, "a w 0 9; c w 0 0; c u 0 9", "refused c w 0 0; a w 0 9"},
		{"an abandoned lock passes to its description alone", rules.SameBoth, "a w 0 9; a abandons; b r 0 0; c r 0 4", "refused b r 0 0; a w 5 9; c r 0 4"},
		{"a later lock is guarded again", rules.SameBoth, "a w 0 4; a abandons; a w 5 9; c u 0 9", "a w 5 9"},
	} {
		if got := play(t, c.scope, c.steps); got != c.want {
			t.Errorf("%s: got %q, want %q", c.rule, got, c.want)
		}
	}
}
