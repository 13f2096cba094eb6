// Package auditor lets a mount notice what would have gone wrong on a plain disk. It observes package
// locks, asks /proc what the rules of package audit need to know, and publishes their findings.
//
//	closes.go     closes of descriptors, and what confirms them
//	copies.go     two copies of SQLite
//	removals.go   locked files that lose their names
//
// Invariant: nothing here changes a lock, or keeps a request waiting for long. fileAudit.mu guards only
// timers, and nothing is called under it.
package auditor

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlfs/rlfs/internal/daemon/auditor/feed"
	"github.com/rlfs/rlfs/internal/daemon/locks"
	"github.com/rlfs/rlfs/internal/daemon/passthrough"
	"github.com/rlfs/rlfs/internal/findings"
	"github.com/rlfs/rlfs/internal/rules/audit"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/throttle"
)

// Config is what New needs.
type Config struct {
	Files    *passthrough.FS
	Findings *feed.Hub
	Log      *slog.Logger
	// WaitForReleases is that of the mount's locks.Manager.
	WaitForReleases func(ctx context.Context, node uint64) error
}

// An Auditor watches one mount.
type Auditor struct {
	config    Config
	logged    throttle.Once[logKey]
	removals  audit.Removals
	files     sync.Map // of *fileAudit by node, for the files that are used for locking
	fileCount atomic.Int64
}

var _ locks.Observer = (*Auditor)(nil)

type logKey struct {
	kind    findings.Kind
	command string
	file    proc.Inode
}

// New returns an auditor that has seen nothing.
func New(config Config) *Auditor { return &Auditor{config: config} }

// A fileAudit watches one file.
type fileAudit struct {
	*Auditor
	file   locks.File
	closes audit.Closes[locks.Taker]

	mu     sync.Mutex                  // guards what follows
	timers map[locks.Taker]*time.Timer // see audit.Patience
	named  map[locks.Taker]bool        // a finding has said which copies of SQLite the taker's process has
}

// WatchFile implements locks.Observer.
func (a *Auditor) WatchFile(file locks.File) locks.FileObserver {
	f := &fileAudit{Auditor: a, file: file}
	a.fileCount.Add(1)
	a.files.Store(file.Node(), f)
	return f
}

// TakerEnded implements locks.FileObserver.
func (f *fileAudit) TakerEnded(t locks.Taker) {
	f.closes.Ended(t)
	f.mu.Lock()
	defer f.mu.Unlock()
	if timer := f.timers[t]; timer != nil {
		timer.Stop()
	}
	delete(f.timers, t)
	delete(f.named, t)
}

// Released implements locks.FileObserver.
func (f *fileAudit) Released() {
	f.fileCount.Add(-1)
	f.files.CompareAndDelete(f.file.Node(), f)
	f.removals.Released(f.file.Node())
}

// publish completes a finding, and logs it once for a program and a file.
func (f *fileAudit) publish(finding findings.Finding) {
	finding.SetPath(f.file.Path())
	finding.Command = proc.Command(finding.PID)
	finding.ThreadName = cmp.Or(finding.ThreadName, proc.Command(finding.Thread))
	f.config.Findings.Publish(finding)
	if isNew := f.logged.Add(logKey{finding.Kind, finding.Command, f.file.Inode()}); isNew {
		what, why := finding.Story()
		f.config.Log.Warn("a program has a fault in its locking", "kind", finding.Kind, "path", finding.Path, "what", what+" "+why)
	}
}

// findingOf returns one for the process that makes a call, and for the lock that it asks for.
func findingOf(kind findings.Kind, call locks.Call) findings.Finding {
	finding := findings.Finding{Kind: kind, PID: call.Taker.PID(), Thread: call.Thread, Count: 1}
	finding.SetLock(call.Range, call.Type)
	return finding
}
