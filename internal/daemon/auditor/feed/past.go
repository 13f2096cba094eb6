package feed

import (
	"slices"
	"time"

	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// maxPast bounds the findings that a server remembers.
const maxPast = 256

type pastFinding struct {
	kind findings.Kind
	pid  int
	path string
}

func (h *Hub) rememberLocked(f *findings.Finding) {
	latest := pastFinding{f.Kind, f.PID, f.Path}
	if !slices.Contains(h.past, latest) {
		h.past = append(h.past[max(len(h.past)-maxPast+1, 0):], latest)
	}
}

// pastOf returns the findings of the processes that a user may signal.
func (h *Hub) pastOf(uid uint32) (found []findings.Finding) {
	h.mu.Lock()
	past := slices.Clone(h.past)
	h.mu.Unlock()
	for _, f := range past {
		if target, lives := proc.UIDsOf(f.pid); lives && maySignal(uid, target) {
			found = append(found, findings.Finding{Kind: f.kind, PID: f.pid, Path: f.path})
		}
	}
	return found
}

// Past returns the kind, process and path of the latest findings of this user's processes on a mount. It
// returns none if the server does not answer in time.
func Past(mount mounts.Mount, timeout time.Duration) (found []findings.Finding) {
	w := &Watch{mount: mount, request: Request{Past: true}, found: func(past []findings.Finding, _ int) { found = past }}
	conn, _ := w.tryToConnect(time.Now().Add(timeout))
	_ = conn.Close()
	return found
}
