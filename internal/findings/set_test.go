package findings

import (
	"fmt"
	"testing"
)

func TestASetIsBoundedAndAcceptedFindingsLeaveRoom(t *testing.T) {
	var set Set
	for i := range 2 * maxFindings {
		set.Add(&Finding{Path: fmt.Sprint(i), Count: 1, Accepted: true})
	}
	isNew := set.Add(&Finding{Path: "new", Count: 2})
	isRepeat := !set.Add(&Finding{Path: "new", Count: 3})
	if last := set.Findings[len(set.Findings)-1]; !isNew || !isRepeat || last.Count != 5 || len(set.Findings)+set.LeftOut != 2*maxFindings+1 {
		t.Fatalf("%+v, %d kept, %d left out", last, len(set.Findings), set.LeftOut)
	}
}
