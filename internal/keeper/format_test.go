package keeper

import (
	"slices"
	"testing"

	"github.com/rlfs/rlfs/internal/testutil"
)

// During an upgrade, processes of two releases exchange all of these.
func TestJSONIsAsReleased(t *testing.T) {
	const settings = `{"Options":["ZmFpcg=="],"Passthrough":true,"Level":"WARN"}`
	testutil.KeepsJSON[state](t, `{"Level":"DEBUG","Journal":true,"Keeper":1,"Installed":"Lw==","Name":"rlfs",
		"Link":2,"Lifeline":3,"Log":4,"Socket":5,"Group":6,"Spare":7,"SpareOf":8,"Source":"YQ==","Dir":"Yg==","Dev":9,
		"Release":"0.3.0","Settings":`+settings+`,"Changes":["Yw=="],"Restarts":10,"Stopping":true,"Signals":11,"Server":12,"Client":13}`)
	testutil.KeepsJSON[body](t, `{"Source":"YQ==","Dir":"Yg==","Dev":1,"Release":"0.3.0","Texts":["Yw=="],"Restarts":2,
		"Changes":["ZA=="],"Settings":`+settings+`,"Shortage":true}`)
	testutil.KeepsJSON[reply](t, `{"Status":{"Server":1,"Keeper":2,"Release":"0.3.0","Restarts":3,"Settings":`+settings+`},"Error":"YQ=="}`)
}

func TestNumbersAreAsReleased(t *testing.T) {
	kinds := []kind{forked, holderStarted, died, mounted, serving, failed, requestBlamed, stopping, busy, ended, described, proceed, stop, drainAndExit, describe}
	if !slices.Equal(kinds, []kind{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 101, 102, 103, 104}) {
		t.Errorf("the messages are numbered %v", kinds)
	}
	fds := []int{linkFD, killPipeFD, stateLogFD, programFD, logFD, metricsFD}
	if !slices.Equal(fds, []int{3, 4, 5, 6, 7, 8}) {
		t.Errorf("a server starts with the descriptors %v", fds)
	}
}
