package feed

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

func TestOnlyAUserWhoMaySignalAThreadCanHaveItAborted(t *testing.T) {
	// The test's own process stands for the closer, and its parent for the audit.
	closer := &findings.Finding{Kind: findings.StrayClose, PID: os.Getpid(), Thread: os.Getpid()}
	own := uint32(os.Getuid())
	for uid, want := range map[uint32]bool{0: true, own: true, own + 1: false} {
		var hub Hub
		hub.add(&client{Request: Request{Abort: true}, peer: &unix.Ucred{Pid: int32(os.Getppid()), Uid: uid}})
		if got := hub.WantsAbort(closer); got != want {
			t.Errorf("for user %d: got %v", uid, got)
		}
	}
	if setuidRoot := (proc.UIDs{Real: 7, Effective: 5, Saved: 0}); maySignal(5, setuidRoot) || !maySignal(7, setuidRoot) {
		t.Error("the effective user counts, or the real one does not")
	}
}
