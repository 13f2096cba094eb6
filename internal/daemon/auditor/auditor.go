// Package auditor lets a mount notice what would have gone wrong on a plain disk. It observes package
// locks, asks /proc what the rules of package audit need to know, and publishes their findings.
//
//	closes.go     closes of descriptors, and what confirms them
//	calls.go      lock requests, and what they show of databases
//	removals.go   files that lose their names or their contents
//
// Invariant: nothing here changes a lock, or keeps a request waiting for long. fileAudit.mu guards only
// its map, and nothing is called under it.
package auditor

import (
	"cmp"
	"context"
	"log/slog"
	"path"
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
	Files *passthrough.FS
	// Top is the directory of the mount.
	Top      string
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
	databases audit.Databases
	// suspected has the *fileAudit of each file that may have a suspicion.
	suspected sync.Map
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
func New(config Config) *Auditor {
	a := &Auditor{config: config}
	a.removals.HeldOn = a.heldOn
	a.databases.PathOf = func(node uint64) string { return path.Join(config.Top, config.Files.Nodes.Path(node)) }
	return a
}

// A fileAudit watches one file.
type fileAudit struct {
	*Auditor
	file   locks.File
	closes audit.Closes[locks.Taker]

	named   takerSet // a finding has said which copies of SQLite the taker's process has
	counted takerSet // an audit has been told that the taker has locked the file

	mu     sync.Mutex                  // guards timers
	timers map[locks.Taker]*time.Timer // see audit.Patience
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
	f.databases.Closed(f.file.Node(), processOf(t), t.Handle())
	f.named.Delete(t)
	f.counted.Delete(t)
	f.mu.Lock()
	defer f.mu.Unlock()
	if timer := f.timers[t]; timer != nil {
		timer.Stop()
	}
	delete(f.timers, t)
}

// Released implements locks.FileObserver.
func (f *fileAudit) Released() {
	f.fileCount.Add(-1)
	f.suspected.Delete(f)
	f.files.CompareAndDelete(f.file.Node(), f)
	f.removals.Released(f.file.Node())
}

// publish completes a finding, and logs it once for a program and a file.
func (f *fileAudit) publish(finding findings.Finding) {
	f.publishBy(f.config.Findings.PublisherFor(finding.PID), finding)
}

func (f *fileAudit) publishBy(publish func(findings.Finding), finding findings.Finding) {
	if finding.Path == "" {
		finding.SetPath(f.file.Path())
	}
	finding.At = cmp.Or(finding.At, proc.Uptime())
	finding.Command = cmp.Or(finding.Command, proc.Command(finding.PID))
	finding.ThreadName = cmp.Or(finding.ThreadName, proc.Command(finding.Thread))
	publish(finding)
	if isNew := f.logged.Add(logKey{finding.Kind, finding.Command, f.file.Inode()}); isNew {
		what, why := finding.Story()
		f.config.Log.Warn("a program has a fault in its locking", "kind", finding.Kind, "path", finding.Path, "what", what+" "+why)
	}
}

type takerSet struct{ sync.Map }

func (s *takerSet) add(t locks.Taker) (isNew bool) {
	_, wasThere := s.LoadOrStore(t, true)
	return !wasThere
}
